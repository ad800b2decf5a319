"""`trace`: what a memory expects, settles on and gets wrong, as it watches a sequence."""

from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.precision import full_precision
from tpc_lightning.memory.batches import Sequences
from tpc_lightning.memory.cues import first_state_noise
from tpc_lightning.memory.protocol import InferenceStep, Memory
from tpc_lightning.memory.stepping import Stepper


@dataclass(frozen=True, repr=False)
class Trace:
    """Every tensor has a batch axis, after an ensemble's member axis, and NaN past a sequence's end.

    Attributes:
        predictions: (batch, time - 1, *frame). Frames 1 onwards, as they were expected beforehand.
        surprise: (batch, time - 1). Each prediction's mean squared error.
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

    def save(self, path: str | PathLike[str]) -> Path:
        """Write an NPZ file. A list becomes `errors_0`, `errors_1`, ..., numbered as it is indexed."""
        arrays: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list):
                arrays |= {f"{field.name}_{at}": layer.cpu().numpy() for at, layer in enumerate(value)}
            elif value is not None:
                arrays[field.name] = value.cpu().numpy()
        path = Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            np.savez_compressed(file, **arrays)
        return path

    def __repr__(self) -> str:
        return f"Trace(surprise of shape {tuple(self.surprise.shape)}, mean {float(self.surprise.nanmean()):.3g})"


@torch.no_grad()
@full_precision()
def trace(memory: Memory, sequences: Sequences, *, by_step: bool = False, seed: int = 0) -> Trace:
    """Show the memory every true frame, and learn nothing.

    Args:
        memory: Any memory.
        sequences: As `memorize` takes them.
        by_step: Also record every inference step.
        seed: Of a random first state.
    """
    batch = memory.as_batch(sequences)
    frames = memory.encode(batch).frames
    stepper = Stepper(memory, memory.initial_state(first_state_noise(memory, seed, range(len(batch)))))
    predictions: list[Tensor] = []
    activities, errors = [], []
    for frame in frames.unbind(-2):
        points = memory.inference_before(stepper.state, frame) if by_step else []
        step = stepper.show(frame)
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
    settled = memory.decode(frames - step_errors[0][..., -1, :])
    return Trace(
        predictions=expected[..., 1:, :].unflatten(-1, memory.frame_shape),
        surprise=(expected - batch.frames)[..., 1:, :].square().mean(-1),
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
