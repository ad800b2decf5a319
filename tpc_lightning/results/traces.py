"""`trace`: what a memory expects, settles on and gets wrong, as it watches a sequence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.files import replacing, write_csv
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.precision import full_precision
from tpc_lightning.memory.batches import Sequences
from tpc_lightning.memory.cues import first_state_noise
from tpc_lightning.memory.protocol import InferenceStep, Memory
from tpc_lightning.memory.stepping import Stepper

# An event reaches this many frames either way from its peak, and begins where the surprise is this share of that.
_REACH, _ONSET = 10, 0.2


class SurprisingMoment(NamedTuple):
    """The frame at which an event begins, counted from 0, and the event's greatest surprise."""

    sequence: int
    frame: int
    surprise: float


@dataclass(frozen=True, repr=False)
class Trace:
    """Every tensor has a batch axis, after an ensemble's member axis, and NaN past a sequence's end.

    Attributes:
        predictions: (batch, time - 1, *frame). Frames 1 onwards, as they were expected beforehand.
        surprise: (batch, time - 1). Each prediction's mean squared error, over the values that were observed.
            It is NaN for a frame of which none was.
        settled: (batch, time, *frame). The frame that the network explains once inference has ended.
        activities: (batch, time, width) for each hidden layer, after inference.
        errors: (batch, time, width) for each layer from the frame upwards, after inference. With no
            hidden layer nothing predicts frame 0, and its error is zero.
        energy: (batch, time, layers). The sum of each layer's squared errors.
        step_activities: With `by_step`, (batch, time, steps + 1, width) for each hidden layer.
        step_errors: With `by_step`, (batch, time, steps + 1, width) for each layer.
        step_energy: With `by_step`, (batch, time, steps + 1, layers). Step 0 is before inference.
    """

    predictions: Tensor
    surprise: Tensor
    settled: Tensor
    activities: list[Tensor]
    errors: list[Tensor]
    energy: Tensor
    step_activities: list[Tensor] | None = None
    step_errors: list[Tensor] | None = None
    step_energy: Tensor | None = None

    def moments(self, count: int = 5, skip: int = 0) -> list[SurprisingMoment]:
        """The most surprising events, the greatest first. An event upsets the frames after it too, which count as it.

        Args:
            count: The most to list.
            skip: Pass over the frames before this one, while the memory finds its place.
        """
        left, found = self._by_sequence().nan_to_num(-1), list[SurprisingMoment]()
        left[:, : max(skip - 1, 0)] = -1
        reach = min(_REACH, left.shape[1] // 20)
        while len(found) < check_count("count", count, 0) and left.numel() and (peak := float(left.max())) > 0:
            sequence, time = divmod(int(left.argmax()), left.shape[1])
            first = max(time - reach, 0)
            onset = first + int((left[sequence, first : time + 1] >= _ONSET * peak).nonzero()[0])
            found.append(SurprisingMoment(sequence, onset + 1, peak))
            left[sequence, onset : time + reach + 1] = -1
        return found

    def save(
        self,
        path: str | PathLike[str],
        *,
        frames: Sequence[int] | None = None,
        marked: Sequence[SurprisingMoment] | None = None,
    ) -> Path:
        """Write by the suffix: the surprise as a plot in .png or a table in .csv, or otherwise everything as NPZ.

        In an NPZ file, a list becomes `errors_0`, `errors_1`, ..., numbered as it is indexed.

        Args:
            path: The file.
            frames: The number by which each frame goes. By default its place, from 0.
            marked: The moments to mark in the plot. By default the five most surprising.
        """
        suffix, surprise = Path(path).suffix.lower(), self._by_sequence()
        numbers = list(frames or range(surprise.shape[1] + 1))[1:]
        if suffix == ".png":
            from tpc_lightning.media.plots import draw_surprise
            from tpc_lightning.media.writing import write_image

            places = [(one.sequence, one.frame - 1) for one in (self.moments() if marked is None else marked)]
            write_image(path, draw_surprise(numbers, surprise, places))
        elif suffix == ".csv":
            rows = (
                [sequence, number, None if math.isnan(value) else value]
                for sequence, (values, there) in enumerate(zip(surprise.tolist(), self._lengths(), strict=True))
                for number, value in zip(numbers[: there - 1], values, strict=False)
            )
            write_csv(path, ["sequence", "frame", "surprise"], rows)
        else:
            with replacing(path) as partial, partial.open("wb") as file:
                np.savez_compressed(file, **self._arrays())
        return Path(path)

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list):
                arrays |= {f"{field.name}_{at}": layer.cpu().numpy() for at, layer in enumerate(value)}
            elif value is not None:
                arrays[field.name] = value.cpu().numpy()
        return arrays

    def _by_sequence(self) -> Tensor:
        """The surprise, as the mean over any members."""
        return (self.surprise.mean(0) if self.surprise.ndim == 3 else self.surprise).cpu().double()

    def _lengths(self) -> list[int]:
        there = ~self.energy.reshape(-1, *self.energy.shape[-3:])[0, ..., 0].isnan()
        return [int(row.nonzero().max()) + 1 if row.any() else 0 for row in there]

    def __repr__(self) -> str:
        return f"Trace(surprise of shape {tuple(self.surprise.shape)}, mean {float(self.surprise.nanmean()):.3g})"


@torch.no_grad()
@full_precision()
def trace(
    memory: Memory,
    sequences: Sequences,
    *,
    by_step: bool = False,
    seed: int = 0,
    controls: Sequences | None = None,
    gaps: bool = False,
) -> Trace:
    """Show the memory every true frame, and learn nothing.

    Args:
        memory: Any memory.
        sequences: As `memorize` takes them.
        by_step: Also record every inference step.
        seed: Of a random first state.
        controls: As `memorize` takes them.
        gaps: Take NaN as unobserved. The memory's own prediction stands in for it, and it has no error.
    """
    batch = memory.batch_of(sequences, controls, gaps)
    encoded = memory.encode(batch)
    stepper = Stepper(memory, memory.initial_state(first_state_noise(memory, seed, range(len(batch)))))
    predictions: list[Tensor] = []
    activities, errors = [], []
    for frame, control, known in map(encoded.at, range(batch.time)):
        state, gap = stepper.drive(control), [] if known is None else [known]
        points = memory.inference_before(state, frame, *gap) if by_step else []
        step = stepper.show(frame, known=known)
        points.append(InferenceStep(memory.activities(step.state), step.errors))
        if by_step and not predictions:
            size = 2 * batch.time * len(points) * sum(part.nbytes for layers in points[0] for part in layers)
            check_memory("A trace by step", size, "trace fewer frames, or leave by_step off", memory.device)
        predictions.append(step.expected)
        activities.append(_stack([point.activities for point in points], -2))
        errors.append(_stack([point.errors for point in points], -2))

    step_activities, step_errors = (
        [layer.masked_fill_(~batch.real[..., None, None], torch.nan) for layer in _stack(record, -3)]
        for record in (activities, errors)
    )
    step_energy = torch.stack([layer.square().sum(-1) for layer in step_errors], -1)
    expected = memory.decode(torch.stack(predictions, -2)).masked_fill_(~batch.real[..., None], torch.nan)
    settled, squares = memory.decode(encoded.frames - step_errors[0][..., -1, :]), (expected - batch.frames).square_()
    if batch.known is None:
        surprise = squares.mean(-1)
    else:
        settled, surprise = (
            settled.where(batch.known, expected),
            squares.where(batch.known, 0).sum(-1) / batch.known.sum(-1),
        )
    return Trace(
        predictions=expected[..., 1:, :].unflatten(-1, memory.frame_shape),
        surprise=surprise[..., 1:],
        settled=settled.unflatten(-1, memory.frame_shape),
        activities=[layer[..., -1, :] for layer in step_activities],
        errors=[layer[..., -1, :] for layer in step_errors],
        energy=step_energy[..., -1, :],
        step_activities=step_activities if by_step else None,
        step_errors=step_errors if by_step else None,
        step_energy=step_energy if by_step else None,
    )


def _stack(records: list[list[Tensor]], axis: int) -> list[Tensor]:
    """From a list of layers for each frame or step to one tensor for each layer."""
    return [torch.stack(layer, axis) for layer in zip(*records, strict=True)]
