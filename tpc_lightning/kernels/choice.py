"""The choice of a fast path. The first one that does not decline a task gets it, and plain torch gets the rest."""

from contextlib import nullcontext

from torch import Tensor

from tpc_lightning.base.pace import finishing_before_ctrl_c
from tpc_lightning.core.autograd import is_recorded
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rule_choice import RuleForEach
from tpc_lightning.core.steps import Stepper
from tpc_lightning.core.streaming import FastStream
from tpc_lightning.layers.inference import Evidence, descend, start_point
from tpc_lightning.layers.layer import twin_of
from tpc_lightning.layers.network import Network, State
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.step import Operators

from .chunked import Chunked
from .cpu import backend as cpu
from .folded import Solve
from .gram import Gram
from .lateral_blocks import LateralBlocks
from .network_learner import NetworkLearner
from .paths import WINDOWS, FastPath, Infers, Learns, Replay, Replays, Task
from .projected import Basis
from .scans import scan
from .shapes import lesson_fits, state_fits, units_fit
from .sharded import Sharded
from .triton.backend import TritonHidden, TritonRows
from .triton.proof import KernelError

FAST_PATHS: list[FastPath] = [
    Solve(), Basis(), Sharded(), TritonRows(), TritonHidden(), cpu.Rows(), cpu.Lanes(), cpu.Span(), Chunked(),
    STEPWISE := cpu.Stepwise(), Gram(), LateralBlocks(),
]  # fmt: skip


def learner_for(memory: NetworkMemory, options: LearningOptions) -> Learner:
    """Make a network's learner: that of a path which lays the work out anew, or else the usual one."""
    task = Task(memory.network, memory.offset, options.rule)
    is_usual = options.fast and options.rule and not (memory.takes_own_steps or options.rollout_after)
    for path in FAST_PATHS if is_usual else ():
        if path.learner and not path.declines(task) and (WINDOWS in path.knows or not options.window):
            return path.learner(memory, options, learn)
    return NetworkLearner(memory, options, learn)


def learn(lesson: Lesson, fast: bool) -> tuple[Energies | None, dict[str, str]]:
    """Make and count a lesson's first pass, or all, if a fast path serves it. Also returns why each path declined."""
    memory, declined = lesson.memory, dict[str, str]()
    assert isinstance(memory, NetworkMemory)
    task = Task(memory.network, lesson.batch.frames, lesson.rule, lesson)
    for_all = _bars_every_path(lesson, memory) if fast else "fast is off"
    for path in FAST_PATHS:
        if reason := for_all or _needs_the_loop(path, lesson) or path.declines(task):
            declined[path.name] = reason
        elif isinstance(path, Learns):
            try:
                # Several passes in one call are short ones, and can be counted only once all are made.
                with finishing_before_ctrl_c() if path.compiled and lesson.passes > 1 else nullcontext():
                    energies = path.learn(lesson, task.network)
                    memory.learning_counters.passes += len(energies.sums)
                return energies, declined
            except KernelError:
                declined[path.name] = "its kernel does not compile at this size"
    return None, declined


def stepper(memory: NetworkMemory, state: State, replay: Replay) -> Stepper | None:
    """Return the fastest way through a replay, if there is a faster one than frame by frame."""
    task, sequences = Task(memory.network, replay.batch.frames, replay=replay), replay.batch.frames.shape[:-2]
    for path in FAST_PATHS:
        if isinstance(path, Replays) and not path.declines(task):
            fits = path is not STEPWISE or state_fits(task.network, state, task.like, sequences)
            return path.stepper(memory, replay) if fits else None
    return None


def fast_stream(
    memory: NetworkMemory, state: State, lesson: Lesson | None, ordinary: tuple[float, float] | None
) -> FastStream | None:
    """Return a stream of one sequence in a kernel, if one serves it. With no lesson, it only watches."""
    network = memory.network
    if STEPWISE.declines(Task(network, memory.offset, lesson.rule if lesson else None)) or not units_fit(memory):
        return None
    fits = state_fits(network, state, memory.offset, (1,)) and (not lesson or lesson_fits(lesson, network))
    return STEPWISE.fast_stream(memory, state, lesson, ordinary) if fits else None


def infer(network: Network, evidence: Evidence) -> list[Tensor]:
    """Return the hidden activities that explain some frames, by the fastest path that can find them."""
    frames, lowest, weights = evidence.frames, network.lowest, (w for one in network.layers for w in one.parameters())
    if evidence.shown is not None or is_recorded(frames, *evidence.expected, *evidence.before.carried, *weights):
        return descend(network, evidence)
    own, given = network, evidence
    if not (lowest.fed_back or network.unusual) and (parts := lowest.readout.reduced()):
        # What lies outside the readout's span pulls on no activity.
        own = network._replace(layers=[twin_of(lowest, readout=parts[0]), *network.layers[1:]])
        given = evidence._replace(frames=frames @ parts[1], start=start_point(own, evidence.expected))
    task = Task(own, given.frames)
    fits = frames.ndim > 1 and frames.numel() and state_fits(own, given.before, given.frames, frames.shape[:-1])
    for path in FAST_PATHS if fits else ():
        if isinstance(path, Infers) and not path.declines(task):
            return path.infer(own, given)
    return descend(own, given)


OPERATORS = Operators(infer, scan)


def _bars_every_path(lesson: Lesson, memory: NetworkMemory) -> str | None:
    network = memory.network
    if memory.takes_own_steps:
        return "the memory takes steps of its own"
    if lesson.retunes:
        return "the automatic rate of inference changes within the pass"
    if not lesson.batch.transitions:
        return "the batch ends within the warm-up"
    # A path that knows other parts than the paper's checks their shapes for itself.
    if not (network.unusual or network.first or isinstance(lesson.rule, RuleForEach) or lesson_fits(lesson, network)):
        return "the matrices do not agree in their shapes, or in how many steps of Adam they have had"
    return None


def _needs_the_loop(path: FastPath, lesson: Lesson) -> str | None:
    """Say why a path declines what only the loop does: carrying a state on, a rank's share, and rolling out."""
    if isinstance(path, Chunked):
        return None
    if lesson.batch.piece or lesson.batch.is_share:
        return "it starts each batch anew, and takes all of it"
    return "it feeds back only true frames" if lesson.rollout_after else None
