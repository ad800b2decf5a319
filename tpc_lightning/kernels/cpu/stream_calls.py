"""A stream whose frames each take one call of a kernel. All else here is kept to a few microseconds."""

from collections.abc import Callable
from itertools import accumulate, chain, pairwise
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy, nn

from tpc_lightning.core.allocation import Array
from tpc_lightning.core.learner import DIVERGED
from tpc_lightning.core.lesson import Lesson
from tpc_lightning.core.streaming import StreamStep
from tpc_lightning.core.weights.learned import Weights
from tpc_lightning.kernels.compiled import AdamSchedule, gain_settings
from tpc_lightning.layers.network import State
from tpc_lightning.layers.network_memory import NetworkMemory

from .arrays import array_of
from .steps import LEARNED, stream_step
from .steps_calls import LaidOut


class CompiledStream:
    """A stream that runs in a kernel, on the memory's own tensors, while the memory keeps those and its settings."""

    def __init__(
        self, memory: NetworkMemory, state: State, lesson: Lesson | None, ordinary: tuple[float, float]
    ) -> None:
        """Go on from a state. With no lesson it only watches. It takes only frames within the `ordinary` range."""
        network = memory.network
        self._adam = adam = lesson and AdamSchedule(lesson, network.matrices, 1)
        parts = [adam.weights_and_moments(matrix) if adam else [matrix.dense()] for matrix in network.matrices]
        self._net = LaidOut(network, parts)
        self._state, pixels, dtype = self._net.as_vectors(state), memory.pixels, self._net.dtype
        given, buffers = np.zeros((2, pixels + memory.control_width), dtype), dict(memory.named_buffers(recurse=False))
        self._frame, self._control = given[0, :pixels].reshape(memory.frame_shape), given[0, pixels:]
        names = "offset", "scale", "control_offset", "control_scale"
        units = (array_of(buffers.get(name, memory.offset[:0])) for name in names)
        seen_range = array_of(buffers.get("seen_range", memory.offset.new_empty(2, 0)))
        self._arguments = (*self._net.arguments, array_of(self._state[0]), given, *units, seen_range)
        self._rule = (True, *gain_settings(lesson)) if lesson else (False, False, False, 0.0)
        self._limits = (*ordinary, DIVERGED if lesson else np.inf)
        self._layers = [slice(*ends) for ends in pairwise(accumulate(self._net.widths, initial=pixels + 1))]
        self._size, self._is_unchanged = pixels + 1 + sum(self._net.widths), _watch(memory)

    @property
    def state(self) -> Any:
        return self._net.as_state(self._state.clone())

    def step(self, frame: Any, control: Any) -> StreamStep | None:
        if frame is None:
            self._frame.fill(np.nan)
        elif not _fill(self._frame, frame, "f"):
            return None
        has_control = _fill(self._control, control, "fiub") if len(self._control) else control is None
        if not (has_control and self._is_unchanged()):
            return None
        out, adam, pixels = np.empty(self._size, self._net.dtype), self._adam, self._net.pixels
        change = adam.next_change() if adam else (0.0, 0.0, 1.0)
        if not (done := stream_step(*self._arguments, out, self._rule, self._limits, change)):
            return None
        if adam and done == LEARNED:
            adam.count_updates()
        return StreamStep(
            from_numpy(out[:pixels].reshape(self._frame.shape)),
            from_numpy(out[pixels, ...]),
            [from_numpy(out[layer]) for layer in self._layers],
        )


def _fill(target: Array, values: Any, kinds: str) -> bool:
    """Copy the values if they have the target's shape and one of these kinds of dtype, and say whether they had."""
    try:
        if isinstance(values, Tensor):
            values = values.numpy()
        elif not getattr(values, "ndim", 0):
            values = np.array(values, float)
    except (TypeError, ValueError, RuntimeError):
        return False
    fits = values.shape == target.shape or (values.shape == () and target.shape == (1,))
    if fits := fits and values.dtype.kind in kinds:
        target[...] = values
    return fits


def _watch(memory: nn.Module) -> Callable[[], bool]:
    """Return a test of whether the memory still has the settings, parts and tensors that it has now."""
    tables: list[Any] = [vars(memory)]
    for module in memory.modules():
        tables += [table for table in (module._modules, module._parameters, module._buffers) if table]
        tables += [module.states if isinstance(module, Weights) else module._forward_hooks]
    views, sizes = [table.values() for table in tables], list(map(len, tables))
    values, address = list(chain(*views)), torch.Tensor.data_ptr
    tensors = [value for value in values if isinstance(value, Tensor)]  # `to` swaps their data in place
    addresses = list(map(address, tensors))
    return lambda: (
        list(map(len, tables)) == sizes
        and all(map(is_, chain(*views), values))
        and list(map(address, tensors)) == addresses
    )
