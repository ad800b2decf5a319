"""Autograd for one part at a time, within code that otherwise runs without it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on within this block, also during learning and Lightning's validation."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def cut_off(tensor: Tensor) -> Tensor:
    """Detach a tensor, so that no gradient flows back through it. An inference tensor is also cloned."""
    return tensor.detach().clone() if tensor.is_inference() else tensor.detach()


def is_recorded(*tensors: Tensor) -> bool:
    """Tell whether autograd records what is done with these. It cannot follow a kernel."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def slope(function: Callable[..., Tensor], at: Tensor, *fixed: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the gradient of Σ weights ⊙ function(at, *fixed) with respect to `at`."""
    if not at.numel():  # a rank's share of a batch may be empty
        return torch.zeros_like(at)
    with recording():
        at = cut_off(at).requires_grad_()
        values = function(at, *map(cut_off, fixed))
        if not values.requires_grad:
            return torch.zeros_like(at)
        weights = torch.ones_like(values) if weights is None else cut_off(weights).to(values.dtype)
        return torch.autograd.grad(values, at, weights, materialize_grads=True)[0]
