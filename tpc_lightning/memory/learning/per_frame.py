"""Learning frame by frame under a local rule, which a backend carries out."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn, warn_idle
from tpc_lightning.memory.backends import choice
from tpc_lightning.memory.backends.credit import Credit
from tpc_lightning.memory.backends.fused import Fused
from tpc_lightning.memory.backends.interface import Energies, Lesson
from tpc_lightning.memory.backends.layouts import SHARDED
from tpc_lightning.memory.backends.paths import HEBBIAN_RULES, Task
from tpc_lightning.memory.backends.rule_updates import rule_update, signals_by_name, updates_for
from tpc_lightning.memory.backends.updates import fused_update
from tpc_lightning.memory.batches import Batch, Inputs
from tpc_lightning.memory.lateral import LateralWeights
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Memory, Step
from tpc_lightning.memory.ranks import ONE_PROCESS
from tpc_lightning.memory.records import energies_of, is_raised
from tpc_lightning.memory.rule_choice import each_rule, for_matrix
from tpc_lightning.memory.rules import EXACT, LATERAL, DecayingAdam, Lateral, rule_name
from tpc_lightning.memory.traces import SynapseTraces, traces_for
from tpc_lightning.memory.weights.row_share import RowShare
from tpc_lightning.memory.weights.snapshot import Snapshot
from tpc_lightning.memory.weights.synapses import Synapses

from .credit_checks import check_rules, credit_in_force


class FrameLearner(Learner[Memory]):
    """Applies the rule to each of a memory's `Synapses`, with the signals that its `step_to` gives."""

    steps_through_time = True

    def __init__(self, memory: Memory, options: LearningOptions) -> None:
        super().__init__(memory, options)
        if options.rule is None:
            fix = "remove hidden, or use" if memory.hidden_widths else "use"
            raise InputError(f"The rule exact is for a TPC with a single layer; {fix} lateral, normalized or adam.")
        self.rule, network = options.rule, memory.as_network()
        self._has_lateral = any(isinstance(rule, Lateral) for rule in each_rule(self.rule))
        if options.ridge and not self._has_lateral:
            raise InputError("ridge belongs to the rules exact and lateral; set rule to one of them, or ridge to 0.")
        if options.forgetting < 1 and not self._has_lateral:
            raise InputError("forgetting belongs to the rule lateral; set rule to lateral, or forgetting to 1.")
        self.one_shot = self.rule.one_shot
        if options.weight_decay and not any(isinstance(rule, DecayingAdam) for rule in each_rule(self.rule)):
            warn_idle("weight_decay", "without the rule adam")
        self.credit = credit_in_force(memory, options.credit)
        check_rules(memory, self.rule, self.credit)
        self.learns_in_streams = self.credit != "bptt"
        self._traces_in_stream: dict[str, SynapseTraces] = {}
        is_hebbian = type(self.rule) in HEBBIAN_RULES
        self.linear_passes = is_hebbian and network is not None and not (network.depth or network.unusual)
        self._warned = False
        self._share: RowShare | None = None

    @property
    def matrices(self) -> list[Synapses]:
        return [part for part in self.memory.learned_parts().values() if isinstance(part, Synapses)]

    @property
    def fits_one_matrix(self) -> bool:
        return (network := self.memory.as_network()) is not None and not network.depth

    def learn(self, batch: Batch) -> Sequence[float]:
        return self._learn_repeats(batch, 1)

    def learn_passes(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        return self._passes_of(self.memory, batch, passes)

    def settings_in_use(self) -> tuple[set[str], str]:
        where = f"under the rule {', '.join({rule_name(one) or type(one).__name__ for one in each_rule(self.rule)})}"
        return {"rule", "ridge", "forgetting", "updates", "credit", "weight_decay"}, where

    def first_noise(self, first: Batch) -> Tensor:
        return self._lesson_of(first).first_noise(0).to(first.frames)

    def show_in_stream(self, stepper: Any, inputs: Inputs) -> Step:
        if not stepper.time and self.credit == "traces":
            self._traces_in_stream = traces_for(self.memory.learned_parts())
        return super().show_in_stream(stepper, inputs)

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        is_learned = recent.observed[-1]
        if step is None or not step.signals or not (is_learned or self._traces_in_stream):
            return False
        lesson = self._lesson_of(recent)
        self.check_energy(recent, float(sum(energy.sum() for energy in energies_of(step.errors))))
        plain = Fused().declines(Task(None, recent.frames, self.rule))
        credit = Credit(updates_for(lesson, rule_update if plain else fused_update), self._traces_in_stream)
        self._drop_outdated_records(lesson.learned)
        credit.take_frame(signals_by_name(lesson, step.signals), int(is_learned))
        credit.change_weights()
        return is_learned

    def stream_lesson(self, recent: Batch) -> Lesson | None:
        ours = type(self).learn_in_stream is FrameLearner.learn_in_stream
        return self._lesson_of(recent) if ours and self.credit == "step" else None

    def _lesson_of(self, batch: Batch) -> Lesson:
        learned = self.memory.learned_parts()
        return Lesson(self.memory, None, learned, batch, 1, self.rule, self.lr, True, ONE_PROCESS, credit=self.credit)

    def useful_ranks(self, batch: Batch) -> int:
        if self.memory.hidden_widths:
            return len(batch)
        shared = self._rows_are_apart(self.memory.as_network(batch)) and self.memory.pixels >= self.ranks.world
        return self.memory.pixels if shared else 1

    def gather(self) -> None:
        if self._share:
            self._share.gather()

    def whole_state(self) -> AbstractContextManager[None]:
        return self._share.lend_state() if self._share else nullcontext()

    def stop_sharing(self) -> None:
        if self._share:
            self._share.give_back()
        self._share = None

    def _rows_are_apart(self, network: Network | None) -> bool:
        return self.options.fast and not SHARDED.declines(Task(network, self.memory.offset, self.rule))

    def _passes_of(self, memory: Memory, batch: Batch, passes: int) -> Callable[[], Tensor]:
        # With one sequence there is nothing to share out, and so nothing to exchange.
        ranks = ONE_PROCESS if memory.hidden_widths and len(batch) == 1 else self.ranks
        learned, means, done = memory.learned_parts(), [], 0
        while done < passes:
            network = memory.as_network(batch)
            count = 1 if network and network.rate_follows_weights else passes - done
            lesson = Lesson(
                memory, network, learned, batch, count, self.rule, self.lr, self.options.each_frame, ranks,
                credit=self.credit, window=self.options.window,
            )  # fmt: skip
            by_rows = ranks.world > 1 and self._rows_are_apart(network)
            if by_rows and memory.pixels < ranks.world:  # some rank would have no row
                lesson, by_rows = replace(lesson, ranks=ONE_PROCESS), False
            if self._may_retune(lesson):
                lesson, energies = self._learn_at_a_stable_rate(lesson)
            elif memory.hidden_widths and memory.has_default_rate and self.credit != "bptt":
                lesson, energies = self._learn_or_halve(lesson)
            else:
                energies = _summed(lesson, self._learn_own_rows(lesson) if by_rows else self._learn(lesson))
            self.path, done = energies.path, done + len(energies.sums)
            means.append(self._review(lesson, energies))
        if self.gathers_each_step:
            self.gather()
        return partial(torch.cat, means)

    def _learn(self, lesson: Lesson) -> Energies:
        if lesson.ranks.world > 1:
            self.stop_sharing()
        energies, self.reasons = choice.learn(lesson, self.options.fast)
        return energies

    def _may_retune(self, lesson: Lesson) -> bool:
        """Whether the pass is what a stream would learn, at an automatic rate of inference."""
        network = lesson.network or lesson.memory.as_network()
        follows = network is not None and network.depth > 0 and network.rate_follows_weights
        return follows and len(lesson.batch) == 1 and lesson.each_frame and lesson.credit != "bptt"

    def _learn_at_a_stable_rate(self, lesson: Lesson) -> tuple[Lesson, Energies]:
        """One pass. If the weights outgrow the rate within it, it is made again, with a rate that follows them."""
        lesson, before = replace(lesson, passes=1), Snapshot(lesson.learned.values())
        sums = (energies := self._learn(lesson)).sums
        if not is_raised(sums[..., :-1].sum(-1), sums[..., -1]).any():
            return lesson, energies
        before.restore()
        lesson.memory.learning_counters.passes -= 1
        return (lesson := replace(lesson, retunes=True)), self._learn(lesson)

    def _learn_or_halve(self, lesson: Lesson) -> tuple[Lesson, Energies]:
        """Some passes, all with stable inference. The first that is unstable is taken back, and halves the rate."""
        memory, before = lesson.memory, Snapshot(lesson.learned.values())
        while True:
            energies = _summed(lesson, self._learn(lesson))
            raised = _inference_raised_energy(lesson.batch, energies.sums)
            if not any(raised) or (raised[0] and not memory.halve_inference_rate()):
                return lesson, energies
            before.restore()
            memory.learning_counters.passes -= len(raised)
            lesson = replace(lesson, network=memory.as_network(lesson.batch), passes=max(raised.index(True), 1))

    def _learn_own_rows(self, lesson: Lesson) -> Energies:
        assert lesson.network is not None
        if self._share is None:
            self._share = RowShare(lesson.matrices[0], lesson.ranks, str(rule_name(self.rule)))
        with self._share.block() as block:
            network = lesson.network._replace(matrices=[block])
            own = replace(
                lesson, network=network, learned={"block": block}, ranks=ONE_PROCESS, outputs=self._share.rows
            )
            # Ranks may have different backends, if a kernel failed on one. Their sums must still match in form.
            parts: list[Energies] = []
            while left := lesson.passes - sum(len(part.sums) for part in parts):
                parts.append(self._learn(replace(own, passes=left)))
        return Energies(torch.cat([part.sums.double() for part in parts]), parts[-1].rows, f"{parts[-1].path}+sharded")

    def _prepare(self, batch: Batch) -> Batch:
        batch = super()._prepare(batch)
        self._drop_outdated_records(self.memory.learned_parts())
        return batch

    def _drop_outdated_records(self, learned: dict[str, Any]) -> None:
        for name, part in learned.items():
            if isinstance(part, Synapses) and (own := for_matrix(self.rule, 1.0, name)):
                if isinstance(own[0], Lateral) and (record := part.states.get(EXACT)):  # it goes on from `exact`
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

    def _review(self, lesson: Lesson, energies: Energies) -> Tensor:
        """Each pass's mean energies, (passes, layers), once neither learning nor inference has gone astray."""
        sums = energies.sums.cpu().double()
        means = sums[..., :-1].sum(1) / (energies.rows * (self.memory.members or 1))
        totals, batch, network = means.sum(-1).tolist(), lesson.batch, lesson.network or self.memory.as_network()
        raised, rate = [False] * len(totals), ""
        if network and network.depth:
            raised, rate = _inference_raised_energy(batch, sums), f"inference_rate (now {network.rate:g})"
        for total, suspect in zip(totals, raised, strict=True):
            self.check_energy(batch, total, rate if suspect else "")
            if suspect and not (self._warned or lesson.retunes):
                self._warned = True
                warn(f"Inference raised the energy that it should lower; lower {rate}.")
        return means


def _summed(lesson: Lesson, energies: Energies) -> Energies:
    """Those of all ranks, on the CPU."""
    return energies._replace(sums=lesson.ranks.sum(energies.sums).cpu())


def _inference_raised_energy(batch: Batch, sums: Tensor) -> list[bool]:
    """For each pass of `Energies.sums`, whether inference left any frame with more energy than it found."""
    after, before = (sums := sums.cpu().double())[..., :-1].sum(-1), sums[..., -1]
    excess = after - before - 0.001 * before.abs()
    rounding = 0.0 if (excess <= 0).all() else 1e-6 * float(torch.linalg.vector_norm(batch.frames)) ** 2 / batch.time
    return (~(excess <= rounding)).any(-1).tolist()
