"""Support for Lightning's `WeightAveraging` on a memory, whose tensors change their shapes as it learns."""

import copy
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.weights.synapses import Synapses

from .internals import averaged_module, callbacks_of


class AlikeForAveraging(pl.Callback):
    """Keeps the averaged copy equal to the memory in all but its weights. It comes before the averaging callback."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        for matrix in module.memory.modules():
            if isinstance(matrix, Synapses):
                matrix.whole()  # coordinates in a basis that grows cannot be averaged
        self.on_train_batch_end(trainer, module)

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *args: Any) -> None:
        for callback in (one for one in callbacks_of(trainer) if isinstance(one, WeightAveraging)):
            (average, has_begun), twin = averaged_module(callback), copy.deepcopy(module.memory)
            if has_begun:
                for weights, averaged in zip(twin.parameters(), average.memory.parameters(), strict=True):
                    weights.data.copy_(averaged)
            average.memory = twin.to(average.memory.device)


def averages_weights(trainer: pl.Trainer) -> bool:
    """Tell whether a trainer has `WeightAveraging`, and refuse `StochasticWeightAveraging`."""
    if any(isinstance(one, StochasticWeightAveraging) for one in callbacks_of(trainer)):
        raise InputError("StochasticWeightAveraging needs an optimizer that changes the weights; use WeightAveraging.")
    return any(isinstance(one, WeightAveraging) for one in callbacks_of(trainer))
