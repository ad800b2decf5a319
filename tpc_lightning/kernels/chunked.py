"""Many frames in one step, for networks in which no frame's inference depends on another's.

Those are leaky layers that carry their prediction on, and single layers. This path has no code of its own for the step:
it only hands the one step longer chunks, so that its work is a few large products.
"""

from functools import partial
from typing import ClassVar

from tpc_lightning.core.chunks import cached_length, query_length
from tpc_lightning.core.frame_learner import learn_pass
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rule_choice import each_rule
from tpc_lightning.core.rules import Adam, Hebbian
from tpc_lightning.core.steps import Stepper
from tpc_lightning.core.updates import GradientSum
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.network_memory import NetworkMemory

from .paths import ANY, GAPS, WINDOWS, Known, Learns, Replay, Replays, Task

# The most frames of a chunk that is learned.
_LEARNED_FRAMES = 128
_ANY_PARTS = "activation", "matrix", "recurrence", "decoder", "likelihood", "prior", "feedback", "controls", "context"


class Chunked(Learns, Replays):
    name = "stretches"
    knows: ClassVar[Known] = {"rule": (Hebbian, Adam), **dict.fromkeys((*_ANY_PARTS, GAPS, WINDOWS), ANY)}

    def declines(self, task: Task) -> str | None:
        network, lesson = task.network, task.lesson
        if task.replay:
            is_served = network.takes_chunks(task.replay.has_gaps or not task.replay.is_online)  # offline, all is a gap
            return None if is_served else "each frame waits for the one before"
        if not (lesson and network.depth and network.takes_chunks(has_gaps=False)):
            return "it is for leaky layers that carry their prediction on"
        for rule in each_rule(lesson.rule):  # it changes each matrix by that matrix's own rule
            if reason := task._replace(rule=rule).unknown_to(self.knows):
                return reason
        if lesson.each_frame:
            return "the weights change after each frame"
        if network.cue or network.likelihood.learns:
            return "it serves neither a first state from the cue nor a learned precision"
        return None if network.takes_chunks(lesson.batch.known is not None) else "gaps are fed back"

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        length = cached_length(lesson.batch, lesson.memory.state_width, _LEARNED_FRAMES)
        return learn_pass(lesson, self.name, GradientSum, Stepper(lesson.memory.step, length))

    def stepper(self, memory: NetworkMemory, replay: Replay) -> Stepper:
        batch, network = replay.batch, memory.network
        if network.depth:
            length = cached_length(batch, memory.state_width * (network.steps if replay.keep.trajectory else 1) + 1)
        else:
            length = query_length(batch, replay.times, network.output_weights.inputs)
        return Stepper(partial(memory.step, keep=replay.keep), length)
