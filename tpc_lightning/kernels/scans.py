"""The choice of a kernel for the scan, and the gradient of a scan that a kernel has made."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.autograd import is_recorded
from tpc_lightning.layers.scan import plain_scan

from .cpu import backend as cpu
from .triton import backend as triton


def scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool = False) -> Tensor:
    """Run a linear recurrence over time, in a kernel where one serves it."""
    alike = all((one.dtype, one.device) == (drives.dtype, drives.device) for one in (factors, state))
    fits = alike and drives.ndim == 3 and state.shape == drives.shape[1:]
    if fits and factors.shape == drives.shape and not drives.is_complex():
        return _GatedScan.apply(factors, state, drives, reverse)
    use_kernel = fits and factors.shape == (1, drives.shape[-1]) and not is_recorded(factors, state, drives)
    return (cpu.scan if use_kernel else plain_scan)(factors, state, drives, reverse)


class _GatedScan(torch.autograd.Function):
    """A scan whose factors change with time. Its gradient is a scan in the other direction."""

    @staticmethod
    def forward(context: Any, factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
        states = (triton if drives.is_cuda else cpu).gated_scan(factors, state, drives, reverse)
        context.save_for_backward(factors, state, states)
        context.reverse = reverse
        return states

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        (factors, state, states), reverse = context.saved_tensors, context.reverse
        zeros = torch.zeros_like(state)
        of_before = scan(factors, zeros, factors * grad, not reverse)
        total = grad + _shifted(of_before, zeros, not reverse)
        return total * _shifted(states, state, reverse), of_before[-1 if reverse else 0], total, None


def _shifted(values: Tensor, first: Tensor, reverse: bool) -> Tensor:
    """Give each time the values of the one that a scan in this direction takes before it."""
    return torch.cat([values[1:], first[None]] if reverse else [first[None], values[:-1]])
