"""`trace`: showing a memory a sequence, and recording it in the user's units."""

import numpy as np
import torch

from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.batches import Sequences
from tpc_lightning.core.cues import mean_over_known
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.timed import epochs_of, is_timed
from tpc_lightning.core.tracing import record
from tpc_lightning.reading.timeline import FRAME_NUMBERS, SECONDS, Timeline

from .traces import Trace


@torch.no_grad()
@full_precision()
def trace(
    memory: Memory,
    sequences: Sequences,
    *,
    by_step: bool = False,
    smooth: bool = False,
    seed: int = 0,
    controls: Sequences | None = None,
    gaps: bool = False,
    progress: bool | None = None,
) -> Trace:
    """Show the memory every true frame, and record its predictions, activities and errors. It learns nothing.

    Args:
        memory: Any memory.
        sequences: As `memorize` takes them.
        by_step: Also record every inference step.
        smooth: Infer the activities, and the frames that they settle on, from the later frames too. `MapTPC` and
            `Kalman` can. The predictions, the errors and the energy stay those of the way forwards.
        seed: Of a random first state.
        controls: As `memorize` takes them.
        gaps: Take NaN as unobserved. The memory's own prediction stands in for it, and it has no error.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.

    Returns:
        The predictions, the surprise, and each layer's activities and errors, at every frame.

    Raises:
        InputError: If the sequences do not fit the memory's `frame_shape`, or the memory cannot `smooth`.
    """
    batch = memory.batch_of(sequences, controls, gaps)
    memory.check_data([batch])
    encoded = memory.encode(batch)
    smoothed = memory.smoothed(encoded) if smooth else None
    expected, settled, step_activities, step_errors, step_energy = record(memory, encoded, seed, by_step, progress)
    settled, activities = smoothed or (settled, [layer[..., -1, :] for layer in step_activities])
    expected, settled = memory.decode(expected), memory.decode(settled)
    by_frame = [one.unsqueeze(-2) for one in (expected, settled, *activities)]
    for values in [*step_activities, *step_errors, step_energy, *by_frame] if batch.ragged else ():
        values.masked_fill_(~batch.real[..., None, None], torch.nan)
    squares = (expected - batch.frames).square_()
    uneven = bool((memory.scale != memory.scale[:1]).any())
    return Trace(
        predictions=expected[..., 1:, :].unflatten(-1, memory.frame_shape),
        surprise=mean_over_known(squares, batch.known)[..., 1:],
        standardized_surprise=mean_over_known(squares / memory.scale**2, batch.known)[..., 1:] if uneven else None,
        settled=settled.unflatten(-1, memory.frame_shape),
        activities=activities,
        errors=[layer[..., -1, :] for layer in step_errors],
        energy=step_energy[..., -1, :],
        step_activities=step_activities if by_step else None,
        step_errors=step_errors if by_step else None,
        step_energy=step_energy if by_step else None,
        _timeline=timeline_of(memory, sequences),
        _gaps=gaps,
    )


def timeline_of(memory: Memory, sequences: Sequences) -> Timeline:
    """Return the frames' times: their own, or else those since the first frame at the pace of the memory's data."""
    if not is_timed(sequences):
        return Timeline.of_run(memory.preprocessing) or FRAME_NUMBERS
    starts = epochs_of(sequences, memory.preprocessing).starts
    step = np.median(np.diff(np.concatenate(starts)))
    return Timeline(SECONDS, [np.r_[own, own[-1] + step] for own in starts])
