"""Learning under a local rule, by the loop over time: a step, its credit, and an update."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn_idle

from .backprop import Backprop
from .batches import Batch
from .carry import Carry
from .chunks import Chunk
from .credit import Credit, check_credit, local_credit, signals_by_name
from .lateral import LateralWeights
from .learner import Learner
from .learning_options import LearningOptions
from .lesson import Energies, Lesson
from .linalg import precise
from .loop import Loop
from .memory import Memory
from .ranks import ONE_PROCESS
from .rollout import step_on_own_predictions
from .rule_choice import each_rule, for_matrix
from .rules import EXACT, LATERAL, Adam, Lateral, rule_name
from .steps import Signal, Step, Stepper
from .updates import MatrixUpdate, Updates, can_fuse, fused_update, rule_update
from .weights.learned import Gradients, Traces
from .weights.synapses import Synapses


def learn_pass(
    lesson: Lesson, path: str, for_matrix: MatrixUpdate = rule_update, stepper: Stepper | None = None,
    backprop: Backprop | None = None,
) -> Energies:  # fmt: skip
    """Make a lesson's first pass. By default it is the plain loop, with the memory's step and the rule at each frame.

    Args:
        lesson: The batch, the rule and the credit.
        path: The name for this way of learning.
        for_matrix: Makes each matrix's update.
        stepper: Stands in for the memory's step over single frames.
        backprop: Gives the credit in place of the steps' own signals.
    """
    updates, energies, learned = Updates(lesson, for_matrix), list[Tensor](), 0
    for chunk, step, signals in credited_steps(lesson, stepper, backprop):
        updates.add(signals, rows := sum(lesson.learned_rows(chunk.times)))
        if rows and step.errors and (step.signals or step.output is not None):  # a first frame may not be predicted
            energies.append(_summed_energies(step))
            learned += rows
        if chunk.times.stop == lesson.batch.time:
            [sums] = updates.apply(torch.stack(energies or [0 * _summed_energies(step)]))
        elif lesson.changes_weights_after(chunk):
            updates.apply()
        if lesson.retunes and step.has_overshot:
            lesson.memory.tune_inference()
    if not energies and any(lesson.batch.observed[lesson.batch.first_successor :]):
        signals_by_name(lesson, step)  # it says what a memory of the user's has left out
    return Energies(sums[None], max(learned, 1), path, is_whole=True)


def credited_steps(
    lesson: Lesson, stepper: Stepper | None = None, backprop: Backprop | None = None
) -> Iterator[tuple[Chunk, Step, Mapping[str, Signal | Gradients]]]:
    """Yield each chunk of a pass with its step, and with what each part is to learn from it."""
    loop, traces = lesson.start()
    credit: Credit = backprop.credit if backprop else partial(local_credit, lesson, traces)
    take_step, length = (
        Stepper(backprop.step, lesson.batch.time) if backprop else stepper or Stepper(lesson.memory.step)
    )
    if lesson.rollout_after is not None:
        take_step = partial(step_on_own_predictions, lesson, take_step)
    with backprop.tracking() if backprop else nullcontext():
        for chunk, step in loop.run(lesson.chunks(length, bool(backprop and backprop.first_alone)), take_step):
            yield chunk, step, credit(chunk, step)
    lesson.carry.keep(lesson.batch, lesson.ranks, loop.state, traces)


def _summed_energies(step: Step) -> Tensor:
    return torch.stack([energy.sum() for energy in [*step.layer_energies, step.energy_before]])


def learn_by_backprop(lesson: Lesson) -> Energies:
    """Make a lesson's first pass under the credit bptt."""
    lesson = replace(lesson, each_frame=False)
    return learn_pass(lesson, "bptt", backprop=Backprop(lesson))


class FrameLearner(Learner[Any]):
    """A learner that applies the rule to each of a memory's `Synapses`, with the signals that its `step_to` gives."""

    steps_through_time = True

    def __init__(self, memory: Memory, options: LearningOptions) -> None:
        super().__init__(memory, options)
        if options.rule is None:
            fix = "remove hidden, or use" if memory.hidden_widths else "use"
            raise InputError(f"The rule exact is for a TPC with a single layer; {fix} lateral, normalized or adam.")
        self.rule, self.credit, self.one_shot = options.rule, options.credit, options.rule.one_shot
        self._has_lateral = any(isinstance(rule, Lateral) for rule in each_rule(self.rule))
        if options.ridge and not self._has_lateral:
            raise InputError("ridge belongs to the rules exact and lateral; set rule to one of them, or ridge to 0.")
        if options.forgetting < 1 and not self._has_lateral:
            raise InputError("forgetting belongs to the rule lateral; set rule to lateral, or forgetting to 1.")
        if options.weight_decay and not any(isinstance(one, Adam) and one.weight_decay for one in each_rule(self.rule)):
            warn_idle("weight_decay", "without the rule adam")
        check_credit(memory, self.rule, self.credit)
        self.learns_in_streams, self.rolls_out = self.credit != "bptt", not self.one_shot
        self._traces_in_stream: dict[str, Traces] = {}
        self.carry, self.carries_state = Carry(), bool(memory.hidden_widths) and not self.one_shot

    def learn(self, batch: Batch) -> Sequence[float]:
        return self._learn_repeats(batch, 1)

    def learn_passes(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        return self._passes_of(self.memory, batch, passes)

    def settings_in_use(self) -> tuple[set[str], str]:
        where = f"under the rule {', '.join({rule_name(one) or type(one).__name__ for one in each_rule(self.rule)})}"
        return {"rule", "ridge", "forgetting", "updates", "credit", "weight_decay"}, where

    def useful_ranks(self, batch: Batch) -> int:
        return batch.whole_size if self.memory.hidden_widths else 1

    def first_noise(self, first: Batch) -> Tensor:
        return self._stream_lesson(first).first_noise(0).to(first.frames)

    def show_in_stream(self, loop: Loop, chunk: Chunk) -> Step:
        if not loop.time and self.credit == "traces":
            self._traces_in_stream = self.memory.new_traces()
        return loop.show(chunk)

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        is_learned = recent.observed[-1]
        if step is None or not step.signals or not (is_learned or self._traces_in_stream):
            return False
        lesson = self._stream_lesson(recent)
        self.check_energy(recent, float(sum(energy.sum() for energy in step.layer_energies)))
        updates = Updates(lesson, fused_update if can_fuse(self.rule) else rule_update)
        self._drop_outdated_records(lesson.learned)
        updates.add(local_credit(lesson, self._traces_in_stream, Chunk(None), step), int(is_learned))
        updates.apply()
        return is_learned

    def _stream_lesson(self, batch: Batch) -> Lesson:
        return Lesson(self.memory, self.memory.learned_parts(), batch, 1, self.rule, self.lr, True, credit=self.credit)

    def _passes_of(self, memory: Memory, batch: Batch, passes: int) -> Callable[[], Tensor]:
        """Make the passes in this memory, which is the learner's own or a twin that shares its weights."""
        # With one sequence there is nothing to share out, and so nothing to exchange.
        ranks = ONE_PROCESS if memory.hidden_widths and batch.whole_size == 1 else self.ranks
        lesson = Lesson(
            memory, memory.learned_parts(), batch, passes, self.rule, self.lr, self.options.each_frame, ranks,
            credit=self.credit, window=self.options.window, carry=self.carry, rollout_after=self.options.rollout_after,
        )  # fmt: skip
        means: list[Tensor] = []
        while left := passes - sum(map(len, means)):
            energies = self._learn_some(replace(lesson, passes=left))
            sums, self.path = energies.sums.cpu().double(), energies.path
            means.append(sums[..., :-1].sum(1) / (energies.rows * (memory.members or 1)))
            self._review(lesson, sums, means[-1].sum(-1).tolist())
        if self.gathers_each_step:
            self.gather()
        return partial(torch.cat, means)

    def _learn_some(self, lesson: Lesson) -> Energies:
        """Make and count one or more of a lesson's passes. Returns the energies of all ranks."""
        energies = learn_by_backprop(lesson) if lesson.credit == "bptt" else self._learn_frames(lesson)
        lesson.memory.learning_counters.passes += 1
        return energies.of_all(lesson.ranks)

    def _learn_frames(self, lesson: Lesson) -> Energies:
        """Make one pass by the memory's own step, over as many frames at once as it takes."""
        if self.options.fast and (stepper := lesson.memory.learning_stepper(lesson.batch)):
            return learn_pass(lesson, "chunks", stepper=stepper._replace(length=1) if lesson.each_frame else stepper)
        if self.options.fast and can_fuse(self.rule):
            return learn_pass(lesson, "per-frame+fused", fused_update)
        reason = "it serves only the rules hebbian, normalized and adam" if self.options.fast else "fast is off"
        self.reasons = {**self.reasons, "fused": reason}
        with lesson.memory.in_plain_torch(not self.options.fast):
            return learn_pass(lesson, "per-frame")

    def _review(self, lesson: Lesson, sums: Tensor, totals: list[float]) -> None:
        """Raise an error if learning has diverged. `sums` are those of `Energies`, and `totals` each pass's mean."""
        for total in totals:
            self.check_energy(lesson.batch, total)

    def _prepare(self, batch: Batch) -> Batch:
        batch = super()._prepare(batch)
        self._drop_outdated_records(self.memory.learned_parts())
        return batch

    def _drop_outdated_records(self, learned: dict[str, Any]) -> None:
        """Forget what another rule has recorded of past inputs. `lateral` first takes over the record of `exact`."""
        for name, part in learned.items():
            if isinstance(part, Synapses) and (own := for_matrix(self.rule, 1.0, name)):
                if isinstance(own[0], Lateral) and (record := part.states.get(EXACT)):
                    lateral = LateralWeights(part.rule_state(LATERAL, torch.float64), own[0].ridge, self.memory.dtype)
                    lateral.cancel(precise(record["inputs"].to(part.rows().device)))
                part.drop_records(but=rule_name(own[0]))

    def _remedy(self, suspects: str) -> str:
        if not self._has_lateral:
            return super()._remedy(suspects)
        remedy = f"start anew with a higher ridge (now {self.options.ridge:g})"
        if not self.one_shot:  # another matrix has a rate
            return f"{remedy}, or {super()._remedy(suspects)}"
        return f"{remedy}, or lower {suspects}" if suspects else remedy
