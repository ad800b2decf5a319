"""The fast path for any device and any memory: the plain loop's steps, with the built-in rules' updates in place."""

from typing import ClassVar

import torch

from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Signal
from tpc_lightning.memory.rule_choice import each_rule

from . import plain
from .interface import Energies, Lesson
from .paths import KERNEL_RULES, SINGLE_LAYER, Backend, Known, Task
from .rule_updates import updates_for
from .updates import fused_update


class Fused(Backend):
    name = "fused"
    knows: ClassVar[Known] = {"rule": KERNEL_RULES}

    def declines(self, task: Task) -> str | None:
        """Only the rule matters, since the memory takes the steps."""
        assert task.rule is not None
        return next(
            filter(None, (Task(None, task.like, rule).unknown_to(self.knows) for rule in each_rule(task.rule))), None
        )

    def learn(self, lesson: Lesson) -> Energies:
        network = lesson.network
        if (
            network
            and not network.depth
            and not Task(network, lesson.batch.frames, lesson.rule).unknown_to(SINGLE_LAYER)
        ):
            return _learn_single_layer(lesson, network)
        return learn_by_steps(lesson, "per-frame+fused")


def learn_by_steps(lesson: Lesson, path: str) -> Energies:
    """Make one pass by the memory's steps, in which it infers by the fastest path that there is."""
    return plain.learn_pass(lesson, plain.memory_steps(lesson), updates_for(lesson, fused_update), path)


def _learn_single_layer(lesson: Lesson, network: Network) -> Energies:
    """It needs no steps of the memory's, and so can learn some of the rows alone."""
    [matrix], batch = network.matrices, lesson.batch
    update, counts = fused_update(lesson, matrix), lesson.update_sizes()
    errors = []
    for activity, target in zip(*(part.split(counts, -2) for part in network.transitions(batch)), strict=True):
        errors.append(target[..., lesson.outputs] - matrix(activity))
        update([Signal(errors[-1], activity)], [activity.shape[-2]])
    return Energies.of_single_layer(torch.cat(errors, -2).square_().sum()[None], batch.transitions, "per-frame+fused")
