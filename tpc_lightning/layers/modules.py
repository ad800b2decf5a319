"""A user's `nn.Module` in the place of a matrix."""

from typing import Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.autograd import cut_off, recording, slope
from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.learned import Weights


class ModuleWeights(Weights):
    """Weights that call a module on the columns of an activity. Gradients go through this one call, and no further.

    Args:
        module: It is used in place, and always in evaluation mode, as inference needs an energy that holds still.
        widths: How many of the activity's columns each of the module's arguments takes.
        outputs: How many numbers it must give for each row.
        role: Its slot and how it is called, for an error.
    """

    def __init__(self, module: nn.Module, widths: tuple[int, ...], outputs: int, role: str) -> None:
        super().__init__()
        self.module, self.widths, self.outputs = module.eval(), widths, outputs
        self.label = type(module).__name__
        like = next(module.parameters(), torch.zeros(()))
        try:
            with torch.no_grad():
                got = module(*like.new_zeros(2, sum(widths)).split(list(widths), -1))
        except Exception as error:  # a module may raise anything
            raise InputError(f"{type(module).__name__} fails as the {role}, but it said: {error}") from error
        if not isinstance(got, Tensor) or (got.shape[:1], got.numel()) != ((2,), 2 * outputs):
            result = tuple(got.shape) if isinstance(got, Tensor) else f"a {type(got).__name__}"
            raise InputError(f"{type(module).__name__} fails as the {role}, but for 2 rows it gave {result}.")

    @property
    def shape(self) -> torch.Size:
        return torch.Size([self.outputs, sum(self.widths)])

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self

    def forward(self, activity: Tensor) -> Tensor:
        if not len(activity):  # a rank's share of a batch may be empty, which many modules refuse
            return activity.new_zeros(0, self.outputs)
        return self.module(*activity.split(list(self.widths), -1)).reshape(len(activity), self.outputs)

    def input_grad(self, activity: Tensor, error: Tensor) -> Tensor:
        return slope(self, activity, weights=error)

    def learned_parameters(self) -> dict[str, Tensor]:
        return {name: one for name, one in self.module.named_parameters() if one.requires_grad}

    def gradients(self, signal: Signal) -> list[Tensor]:
        parameters = list(self.learned_parameters().values())
        if not parameters or not len(signal.error):
            return [torch.zeros_like(one) for one in parameters]
        with recording():
            output = self(cut_off(signal.activity))
            return list(torch.autograd.grad(output, parameters, -cut_off(signal.error), materialize_grads=True))
