"""One step of a fit."""

from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import Learner
from tpc_lightning.memory.protocol import Memory

from .progress import RunProgress


def take_step(learner: Learner[Memory], progress: RunProgress, batch: Batch, passes: int) -> list[float]:
    """Returns the first pass's energies. A run's first step goes in growing parts, so that its curve can be drawn."""
    done, before, first = 0, progress.passes_done, None
    while done < passes:
        count = passes if before else min(max(1, 3 * done), passes - done)
        if energies := learner.step(batch, count):
            progress.note_energy(before + done, sum(energies))
        done, first = done + count, energies if first is None else first
    return first or []
