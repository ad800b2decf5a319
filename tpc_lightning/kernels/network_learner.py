"""The learner of a tPC network: it hands each pass to the dispatch, and keeps inference stable."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tpc_lightning.base.errors import Caution, InputError, warn, warn_idle
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.frame_learner import FrameLearner, learn_by_backprop
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.steps import Step, is_raised
from tpc_lightning.core.weights.snapshot import Snapshot
from tpc_lightning.layers.covariance import COVARIANCE
from tpc_lightning.layers.network_memory import NetworkMemory

from .paths import HEBBIAN_RULES

#: From a lesson and `fast` to the energies, if a fast path has made passes, and to why each path declined.
Dispatch = Callable[[Lesson, bool], tuple[Energies | None, dict[str, str]]]


class NetworkLearner(FrameLearner):
    """A learner that uses a fast path where one serves the lesson, and otherwise the loop over frames."""

    memory: NetworkMemory

    def __init__(self, memory: NetworkMemory, options: LearningOptions, dispatch: Dispatch) -> None:
        network = memory.network
        if options.credit != "step" and not network.depth:
            warn_idle("credit", "on a single layer")
            options = replace(options, credit="step")
        super().__init__(memory, options)
        _check_network(memory, options)
        self._dispatch, self._has_warned, self._has_retuned = dispatch, False, False
        self.linear_passes = type(self.rule) in HEBBIAN_RULES and self.fits_one_matrix and not network.unusual

    @property
    def fits_one_matrix(self) -> bool:
        return not (self.memory.hidden_widths or self.memory.takes_own_steps or self.options.rollout_after)

    def stream_lesson(self, recent: Batch) -> Lesson | None:
        return self._stream_lesson(recent) if self.credit == "step" else None

    def show_in_stream(self, loop: Loop, chunk: Chunk) -> Step:
        """Step through a stream's frame, again at half a default inference rate for as long as that proves unstable."""
        before = loop.state, loop.time
        while (step := super().show_in_stream(loop, chunk)).has_overshot and self.memory.halve_inference_rate():
            loop.state, loop.time = before
        return step

    def _learn_some(self, lesson: Lesson) -> Energies:
        memory, self._has_retuned = lesson.memory, False
        assert isinstance(memory, NetworkMemory)
        memory.tune_inference()
        if self.credit == "bptt":
            return self._learn_and_count(lesson)
        if memory.has_automatic_rate:  # it is set anew for each pass
            is_like_a_stream, lesson = lesson.batch.whole_size == 1 and lesson.each_frame, replace(lesson, passes=1)
            return self._learn_at_a_stable_rate(lesson) if is_like_a_stream else self._learn_and_count(lesson)
        if memory.hidden_widths and memory.has_default_rate:
            return self._learn_or_halve(lesson, memory)
        return self._learn_and_count(lesson)

    def _learn_and_count(self, lesson: Lesson) -> Energies:
        """Make and count one or more passes. Returns the energies of all ranks, on the CPU."""
        if self.credit == "bptt":
            energies = learn_by_backprop(lesson)
            lesson.memory.learning_counters.passes += 1
        else:
            energies = self._learn_own_share(lesson)
        return energies.of_all(lesson.ranks)

    def _learn_own_share(self, lesson: Lesson) -> Energies:
        energies, self.reasons = self._dispatch(lesson, self.options.fast)
        if energies is None:
            energies = self._learn_frames(lesson)
            lesson.memory.learning_counters.passes += 1
        return energies

    def _learn_at_a_stable_rate(self, lesson: Lesson) -> Energies:
        """Make one pass. If the weights outgrow the rate within it, make it again with a rate that follows them."""
        before, carried = Snapshot(lesson.learned.values()), lesson.carry.state_dict()
        sums = (energies := self._learn_and_count(lesson)).sums
        if not is_raised(sums[..., :-1].sum(-1), sums[..., -1]).any():
            return energies
        before.restore()
        lesson.carry.load_state_dict(carried)
        lesson.memory.learning_counters.passes -= 1
        self._has_retuned = True
        return self._learn_and_count(replace(lesson, retunes=True))

    def _learn_or_halve(self, lesson: Lesson, memory: NetworkMemory) -> Energies:
        """Make passes with stable inference. The first that is unstable is taken back, and halves the rate."""
        before, carried = Snapshot(lesson.learned.values()), lesson.carry.state_dict()
        while True:
            energies = self._learn_and_count(lesson)
            raised = _inference_raised_energy(lesson.batch, energies.sums)
            if not any(raised) or (raised[0] and not memory.halve_inference_rate()):
                return energies
            before.restore()
            lesson.carry.load_state_dict(carried)
            memory.learning_counters.passes -= len(raised)
            lesson = replace(lesson, passes=max(raised.index(True), 1))

    def _review(self, lesson: Lesson, sums: Tensor, totals: list[float]) -> None:
        assert isinstance(lesson.memory, NetworkMemory)
        network = lesson.memory.network
        raised = _inference_raised_energy(lesson.batch, sums) if network.depth else [False] * len(totals)
        rate = f"inference_rate (now {network.rate:g})"
        for total, is_suspect in zip(totals, raised, strict=True):
            self.check_energy(lesson.batch, total, rate if is_suspect else "")
            if is_suspect and not (self._has_warned or self._has_retuned):
                self._has_warned = True
                warn(f"Inference raised the energy that it should lower; lower {rate}.")


def _check_network(memory: NetworkMemory, options: LearningOptions) -> None:
    """Refuse, or warn of, settings of learning that do not suit this network."""
    network = memory.network
    carries = bool(network.depth) and network.takes_chunks(has_gaps=False)
    if options.warmup and network.first:
        warn("The network that infers the first state learns from the first frame alone; set warmup to 0.")
    if options.credit == "bptt" and COVARIANCE in memory.learned_parts():
        raise InputError("A precision of dense is learned from inference, which bptt leaves out; set credit to step.")
    if options.credit == "bptt" and network.steps and not carries:
        warn(
            "Under bptt this network learns with no inference, but would infer in recall and carry the result on; "
            "set inference_steps to 0.",
            Caution,
        )
    if options.credit != "bptt" and carries and 0 < network.steps < network.depth:
        warn(
            f"In {network.steps} steps of inference no error reaches the top of {network.depth} hidden layers, so its "
            f"recurrence does not learn; set inference_steps to {network.depth}.",
            Caution,
        )


def _inference_raised_energy(batch: Batch, sums: Tensor) -> list[bool]:
    """Tell for each pass of `Energies.sums` whether inference left any frame with more energy than it found."""
    after, before = (sums := sums.cpu().double())[..., :-1].sum(-1), sums[..., -1]
    excess = after - before - 0.001 * before.abs()
    rounding = 0.0 if (excess <= 0).all() else 1e-6 * float(torch.linalg.vector_norm(batch.frames)) ** 2 / batch.time
    return (~(excess <= rounding)).any(-1).tolist()
