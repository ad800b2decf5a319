"""`recall`, and its result, which can save and show itself."""

import io
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import AnyPath
from tpc_lightning.core.batches import Batch, Sequences
from tpc_lightning.core.clipping import clipping_cautions
from tpc_lightning.core.cues import snap_cautions
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.core.recalling import RecallOptions, frame_errors, recall_batch, warn_of_idle_relaxing
from tpc_lightning.plots import writing
from tpc_lightning.plots.sheets import column_labels, draw_sheet
from tpc_lightning.reading.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image


@dataclass(frozen=True, repr=False)
class Recall:
    """The recalled frames and their errors, as `recall` returns them. A notebook displays it as its `sheet`.

    Attributes:
        frames: Shaped like the input. They open with the cue, as the memory was shown it.
        mse: Over the frames after the cue that have a truth, or None if none has.
        mse_by_position: The same for each of those frames, over all sequences.
        states: Each hidden layer's activity after each frame, shaped like `frames` with its width for a frame.
        mode: "online" or "offline".
    """

    frames: Any
    mse: float | None
    mse_by_position: Tensor
    states: list[Any]
    mode: str
    _recalled: Batch
    _truth: Batch
    _preprocessing: Preprocessing = field(default_factory=Preprocessing)
    _cue_frames: int = 1
    _timeline: Timeline | None = None

    def sheet(self) -> "Image":
        """Draw the truth above the recall, as a Pillow image."""
        return writing.as_image(self._drawing())

    def plot(self) -> "Figure":
        """Draw the sheet as a Matplotlib figure, to edit or to save."""
        return writing.as_figure(self._drawing())

    def save(self, path: AnyPath) -> Path:
        """Write by the suffix: the recall as .gif, .mp4, .npy or .csv, or the sheet as .png, .pdf or .svg."""
        suffix, sequences = writing.check_suffix(path), self._recalled.sequences()
        if suffix in writing.PLOT_SUFFIXES:
            writing.write_plot(path, self._drawing())
        elif suffix == ".npy":
            whole = self._recalled.frames.masked_fill(~self._recalled.real[..., None], torch.nan)
            listed = isinstance(self.frames, list)
            writing.write_array(path, whole.unflatten(-1, self._truth.frame_shape) if listed else self.frames)
        elif suffix == ".csv":
            writing.write_table(path, sequences, self._preprocessing.get("columns"))
        else:
            fps, eight_bits = self._preprocessing.get("fps"), self._preprocessing.get("snap") == "uint8"
            writing.write_video(path, [sequences], self._truth.sequences(), fps, stretch=not eight_bits)
        return Path(path)

    def _drawing(self) -> writing.Drawing:
        settings = self._preprocessing
        rows = {"truth": self._truth.sequences(), self.mode: self._recalled.sequences()}
        labels, alphabet = column_labels(settings), settings.get("alphabet")
        return draw_sheet(rows, labels, alphabet=alphabet, cue_frames=self._cue_frames, timeline=self._timeline)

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
    cue_frames: int = 1,
    controls: Sequences | None = None,
    gaps: bool = False,
    sample: bool = False,
    temperature: float = 1.0,
) -> Recall:
    """Replay sequences from their first frames.

    Args:
        memory: Any memory.
        sequences: As `memorize` takes them. With `steps`, the cue is enough.
        mode: "offline" shows the memory the cue alone; "online" shows it every true frame.
        noise: The deviation of Gaussian noise on each frame that is shown.
        mask: The share of each shown frame's pixels that are missing, and so zero.
        steps: How many frames to recall after the cue. Past the truth's end, recall is offline.
        snap: Move each recalled frame to the nearest that data can be: "sign", "binary", "argmax" or "uint8".
        seed: Of the noise, the mask, the draws and a random first state.
        complete: Infer missing pixels from the known ones, within the span of the stored frames.
        known: Booleans shaped like `sequences`, False on pixels that are missing already, which may be NaN.
            They are zero or completed, but a frame that is missing altogether is a gap.
        relax_steps: Reach each frame by this many small steps down the energy. By default it is reached at once.
        relax_rate: The size of those steps.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.
        cue_frames: How many true frames open the recall. They are not scored, and `steps` counts after them.
        controls: As `memorize` takes them. With `steps`, give a row for each frame of the cue and for each step.
        gaps: Take NaN as unobserved. The memory's own prediction stands in for it, and it is not scored.
        sample: Draw each frame from the likelihood, in place of taking its mean. Offline, the draw is fed back.
        temperature: Of those draws, under categorical or bernoulli. Below 1, they favour what is likelier.

    Returns:
        The recalled frames, shaped like `sequences`, and their errors.

    Raises:
        InputError: If a setting is out of range, or the sequences do not fit the memory's `frame_shape`.
    """
    options = RecallOptions(
        mode=mode, noise=noise, mask=mask, steps=steps, snap=snap, seed=seed, complete=complete,
        relax_steps=relax_steps, relax_rate=relax_rate, cue_frames=cue_frames, sample=sample, temperature=temperature,
    )  # fmt: skip
    warn_of_idle_relaxing(relax_steps, relax_rate)
    truth = memory.batch_of(sequences, controls, gaps or known is not None, ahead=steps is not None)
    if known is not None:
        flags = (
            [torch.as_tensor(one).float() for one in known]
            if isinstance(known, list)
            else torch.as_tensor(known).float()
        )
        truth, known = _with_known(truth, memory.as_batch(flags), gaps)
    if truth.time < cue_frames:
        raise InputError(f"cue_frames is {cue_frames}, but the longest sequence has {truth.time}; lower cue_frames.")
    clips = mode == "offline" or steps is not None
    for note in [
        *snap_cautions(snap, truth),
        *(clipping_cautions(memory, truth, max(cue_frames - 10, 0)) if clips else ()),
    ]:
        warn(note)
    recalled, states = recall_batch(memory, truth, options, known=known, progress=progress)
    errors, scored = frame_errors(recalled, truth, known, cue_frames)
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
        _cue_frames=cue_frames,
        _timeline=Timeline.of_run(memory.preprocessing),
    )


def _with_known(truth: Batch, flags: Batch, gaps: bool) -> tuple[Batch, Tensor | None]:
    """Return the truth with its gaps, and a mask of the known pixels, which is None if the others count as gaps."""
    if flags.frames.shape != truth.frames.shape:
        raise InputError(
            f"Expected known for {truth.lengths} frames, like the sequences, but got it for {flags.lengths}."
        )
    known = (flags.frames > 0) | ~truth.real[..., None]
    if gaps:
        known = known if truth.known is None else known & truth.known
        return replace(truth, frames=truth.frames.where(known, 0), known=None if known.all() else known), None
    if truth.known is not None and (stray := int((known & ~truth.known).sum())):
        raise InputError(f"{stray} values are NaN although known is True for them; set it to False, or set gaps=True.")
    return replace(truth, known=None), known
