"""`recall`, and its result, which can save and show itself."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import AnyPath
from tpc_lightning.memory.batches import Batch, Sequences
from tpc_lightning.memory.protocol import Memory, Preprocessing
from tpc_lightning.memory.recalling import RecallOptions, frame_errors, recall_batch

if TYPE_CHECKING:
    from PIL.Image import Image


@dataclass(frozen=True, repr=False)
class Recall:
    """
    Attributes:
        frames: Shaped like the input. Frame 0 is the cue, as the memory was shown it.
        mse: Over the frames after the cue that have a truth, or None if none has.
        mse_by_position: The same for each of those frames, over all sequences.
        states: Each hidden layer's activity after each frame, shaped like `frames` with its width for a frame.
    """

    frames: Any
    mse: float | None
    mse_by_position: Tensor
    states: list[Any]
    mode: str
    _recalled: Batch
    _truth: Batch
    _preprocessing: Preprocessing = field(default_factory=Preprocessing)

    def sheet(self) -> "Image":
        """A picture of the truth above the recall."""
        from tpc_lightning.media.sheets import draw_sheet

        rows = {"truth": self._truth.sequences(), self.mode: self._recalled.sequences()}
        return draw_sheet(rows, self._preprocessing.get("columns"))

    def save(self, path: AnyPath) -> Path:
        """Write by the suffix: the recall as .gif, .mp4, .npy or .csv, or the sheet as .png."""
        from tpc_lightning.media import writing

        suffix, sequences = writing.check_suffix(path), self._recalled.sequences()
        if suffix == ".png":
            writing.write_image(path, self.sheet())
        elif suffix == ".npy":
            writing.write_array(path, self.frames)
        elif suffix == ".csv":
            writing.write_table(path, sequences, self._preprocessing.get("columns"))
        else:
            writing.write_video(path, [sequences], self._truth.sequences(), self._preprocessing.get("fps"))
        return Path(path)

    def __repr__(self) -> str:
        error = "no truth to compare with" if self.mse is None else f"MSE {self.mse:.2e}"
        size = f"{len(self._recalled)} x {self._recalled.time} frames of {self._truth.frame_shape}"
        return f"Recall({self.mode}, {size}, {error})"

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.sheet().save(buffer, "PNG")
        return buffer.getvalue()


def recall(
    memory: Memory,
    sequences: Sequences,
    mode: str = "offline",
    noise: float = 0.0,
    mask: float = 0.0,
    steps: int | None = None,
    snap: str | None = None,
    seed: int = 0,
    *,
    complete: bool = False,
    known: Tensor | None = None,
    relax_steps: int | None = None,
    relax_rate: float = 0.1,
    progress: bool | None = None,
) -> Recall:
    """Replay sequences from their first frames.

    Args:
        memory: Any memory.
        sequences: As `memorize` takes them. With `steps`, one frame a sequence is enough.
        mode: "offline" shows the memory the first frame alone; "online" shows it every true frame.
        noise: The deviation of Gaussian noise on each frame that is shown.
        mask: The share of each shown frame's pixels that are missing, and so zero.
        steps: How many frames to recall after the cue. Past the truth's end, recall is offline.
        snap: Move each recalled frame to the nearest that data can be: "sign", "argmax" or "uint8".
        seed: Of the noise, the mask and a random first state.
        complete: Infer missing pixels from the known ones, within the span of the stored frames.
        known: Booleans shaped like `sequences`, False on pixels that are missing already.
        relax_steps: Let value neurons descend the energy for this many steps, where by default they jump.
        relax_rate: The size of those steps.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.
    """
    options = RecallOptions(
        mode=mode, noise=noise, mask=mask, steps=steps, snap=snap, seed=seed, complete=complete,
        relax_steps=relax_steps, relax_rate=relax_rate,
    )  # fmt: skip
    truth = memory.as_batch(sequences)
    if known is not None:
        flags = memory.as_batch(
            [one.float() for one in known] if isinstance(known, list) else torch.as_tensor(known).float()
        )
        if flags.frames.shape != truth.frames.shape:
            raise InputError(
                f"Expected known for {truth.lengths} frames, like the sequences, but got it for {flags.lengths}."
            )
        known = (flags.frames > 0) | ~truth.real[..., None]
    recalled, states = recall_batch(memory, truth, options, known=known, progress=progress)
    errors, scored = frame_errors(recalled, truth, known)
    totals, counts = torch.where(scored, errors, 0).flatten(0, -2).sum(0), scored.flatten(0, -2).sum(0)
    return Recall(
        frames=truth.restore(recalled.frames, recalled.lengths, truth.frame_shape),
        mse=float(totals.sum() / counts.sum()) if scored.any() else None,
        mse_by_position=totals / counts,
        states=[truth.restore(layer, recalled.lengths, (layer.shape[-1],)) for layer in states],
        mode=mode,
        _recalled=recalled,
        _truth=truth,
        _preprocessing=memory.preprocessing,
    )
