"""The innermost loop, z += rate · (p - z + (1 - tanh² z) ⊙ (b - G tanh z)), tuned for small and large layers."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .products import affine, product

# Below this many multiplications a product stays on one thread, and calls cost more than arithmetic.
_SMALL_COST = 260_000
# Up to this width an ensemble's long axis is its members, and they should be the contiguous one.
_TINY_WIDTH = 16


def is_small(prior: Tensor) -> bool:
    width = prior.shape[-1]
    small = width <= _TINY_WIDTH if prior.ndim == 3 else prior.numel() * width < _SMALL_COST
    return small and prior.device.type == "cpu" and prior.dtype in (torch.float32, torch.float64)


def small_tanh_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """In NumPy, whose calls cost a third of torch's."""
    ensemble = prior.ndim == 3

    def scaled(tensor: Tensor, factor: float) -> np.ndarray:
        """A copy in memory from torch, which aligns it for the widest vector instructions."""
        source = (tensor.movedim(0, -1) if ensemble else tensor).numpy()
        return np.multiply(source, factor, out=tensor.new_empty(source.shape).numpy())

    value, pull, drive_array, matrix = (
        scaled(prior, 1),
        scaled(prior, rate),
        scaled(drive, rate),
        scaled(gram, -rate),
    )
    activity, feedback = (prior.new_empty(value.shape).numpy() for _ in range(2))
    decay = np.array(1 - rate, value.dtype)
    multiply = partial(np.einsum, "bim,ijm->bjm") if ensemble else np.dot
    with np.errstate(all="ignore"):  # divergence is reported once, by the learner
        for _ in range(steps):
            np.tanh(value, activity)
            multiply(activity, matrix, out=feedback)
            feedback += drive_array
            activity *= activity
            activity *= feedback
            value *= decay
            value += pull
            value += feedback
            value -= activity
    settled = torch.from_numpy(value)
    return settled.movedim(-1, 0).contiguous() if ensemble else settled


def tanh_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """In y = 2z and s = sigmoid(y), since tanh z = 2s - 1 and torch's sigmoid is the faster kernel."""
    prior, offset = 2 * prior, -0.5 * (drive + gram.sum(-1).unsqueeze(-2))
    value = prior.clone()
    with torch.inference_mode():
        sigmoid, slope = torch.empty_like(prior), torch.empty_like(prior)
        feedback = affine(offset, gram.mT)  # G is symmetric, and its transpose packs without a copy
        for _ in range(steps):
            torch.sigmoid(value, out=sigmoid)
            torch.addcmul(sigmoid, sigmoid, sigmoid, value=-1, out=slope)
            value.lerp_(prior, rate).addcmul_(slope, feedback(sigmoid), value=-16 * rate)
    return value / 2


def gram_matrix(weight: Tensor) -> Tensor:
    if weight.ndim == 3 and max(weight.shape[1:]) <= _TINY_WIDTH:
        rows = weight.movedim(0, -1).contiguous()
        return (rows[:, :, None] * rows[:, None]).sum(0).movedim(-1, 0)
    return product(weight.mT, weight)
