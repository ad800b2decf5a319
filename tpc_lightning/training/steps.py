"""One training step, and the extra rounds in which a single layer converges after the last step."""

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.converging import converge
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.memory import Memory

from .progress import RunProgress


def take_step(learner: Learner[Memory], progress: RunProgress, batch: Batch, passes: int) -> list[float]:
    """Learn a batch for this many passes, and return the first pass's energies.

    A run's first step goes in growing parts, so that its energy curve can be drawn.
    """
    done, before, first = 0, progress.passes_done, None
    while done < passes:
        count = passes if before else min(max(1, 3 * done), passes - done)
        if energies := learner.step(batch, count):
            progress.note_energy(before + done, sum(energies))
        done, first = done + count, energies if first is None else first
    return first or []


def go_on_to_converge(memory: Memory, learner: Learner[Memory], progress: RunProgress, batch: Batch) -> None:
    """Learn until recall stops improving. The run's passes and energies are those up to the weights that it keeps."""
    counters, rounds = memory.learning_counters.passes, dict[int, list[float]]()
    converge(memory, learner, batch, progress.passes_done, rounds.__setitem__)
    progress.passes_done += memory.learning_counters.passes - counters
    for passes, energies in rounds.items():
        if passes <= progress.passes_done:
            progress.note_energy(passes - 1, sum(energies))
