"""`alignment`, which measures how nearly a memory's local signals are those of backpropagation through time."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count

from .backprop import Backprop
from .batches import Batch, Sequences
from .credit import check_credit
from .frame_learner import credited_steps
from .learner import learning_mode
from .lesson import Lesson
from .linalg import precise
from .memory import Memory, check_is_memory
from .rules import Hebbian
from .weights.learned import Gradients, Weights


def alignment(
    memory: Memory,
    sequences: Sequences,
    *,
    credit: str = "auto",
    controls: Sequences | None = None,
    gaps: bool = False,
    warmup: int = 0,
) -> dict[str, float]:
    """Measure how nearly each matrix learns what backpropagation through time would have it learn.

    The weights stay fixed, and the memory is not changed. Each matrix's signal, before any rule, is summed over all the
    frames. It is compared with minus the gradient of the predictions' negative log-likelihood, as `credit="bptt"` finds
    it: through all of each sequence, and with no inference.

    Args:
        memory: A `DeepTPC`, or a `TPC` with hidden layers.
        sequences: As for `memorize`.
        credit: step or traces, as the memory learns. auto is its own.
        controls: As for `memorize`.
        gaps: As for `memorize`.
        warmup: As for `memorize`.

    Returns:
        The cosine for each matrix, with its bias, by its name. 1 is backpropagation. It is NaN if either is zero.

    Raises:
        InputError: If the memory has no local signals or no gradient, or the sequences do not fit it.
    """
    check_is_memory(memory)
    batch = replace(memory.batch_of(sequences, controls, gaps), warmup=check_count("warmup", warmup, 0))
    return alignment_on(memory, batch, credit)


@learning_mode()
def alignment_on(memory: Memory, batch: Batch, credit: str) -> dict[str, float]:
    """Return the `alignment` on a batch that is in the user's units."""
    credit = memory.default_credit if credit == "auto" else check_choice("credit", credit, ("step", "traces", "bptt"))
    if not (memory.inferred_layers and memory.differentiable) or memory.members:
        raise InputError(
            f"alignment compares inference with backpropagation, which this {type(memory).__name__} does not allow; "
            "give one DeepTPC, or one TPC with hidden layers."
        )
    if not batch.transitions:
        raise InputError("No frame is left to learn; give longer sequences, or lower warmup.")
    memory = copy.deepcopy(memory)
    check_credit(memory, Hebbian(), credit)
    memory.check_data([batch])
    memory.fit_scaling([batch], None)
    memory.admit(batch := memory.encode(batch.longest_first()))
    lesson = Lesson(memory, memory.learned_parts(), batch, 1, Hebbian(), 1.0, each_frame=False)
    own, true = (_by_matrix(replace(lesson, credit=one)) for one in (credit, "bptt"))
    return {name: float(own[name] @ true[name] / own[name].norm() / true[name].norm()) for name in own if name in true}


def _by_matrix(lesson: Lesson) -> dict[str, Tensor]:
    """Return each matrix's gradient over a pass, flat. A part that is a module has one for each of its submodules."""
    sums: dict[str, Gradients] = {}
    backprop = Backprop(lesson) if lesson.credit == "bptt" else None
    for chunk, _, signals in credited_steps(lesson, lesson.memory.learning_stepper(lesson.batch), backprop):
        for name, signal in signals.items() if any(lesson.learned_rows(chunk.times)) else ():
            if isinstance(part := lesson.learned.get(name), Weights):
                new = signal if isinstance(signal, list) else part.gradients(signal)
                sums[name] = [a + b for a, b in zip(sums[name], new, strict=True)] if name in sums else new
    grouped: dict[str, list[Tensor]] = {}
    for name in (name for name in lesson.learned if name in sums):
        for parameter, total in zip(lesson.learned[name].learned_parameters(), sums[name], strict=True):
            within = parameter.removeprefix("module.").rpartition(".")[0]
            grouped.setdefault(f"{name}.{within}" if within else name, []).append(precise(total).flatten())
    return {name: torch.cat(parts) for name, parts in grouped.items()}
