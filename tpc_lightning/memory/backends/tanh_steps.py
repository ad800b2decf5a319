"""The innermost loop, z += rate · (p - z + (1 - tanh² z) ⊙ (b - G tanh z)), tuned for small and large layers."""

from functools import partial
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.memory.products import affine, product

# Below this many multiplications a product stays on one thread, and calls cost more than arithmetic.
_SMALL_COST = 260_000
# Up to this width an ensemble's long axis is its members, and they should be the contiguous one.
_TINY_WIDTH = 16


def is_small(prior: Tensor) -> bool:
    width = prior.shape[-1]
    small = width <= _TINY_WIDTH if prior.ndim == 3 else prior.numel() * width < _SMALL_COST
    return small and prior.device.type == "cpu" and prior.dtype in (torch.float32, torch.float64)


def small_tanh_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """In NumPy, whose calls cost a third of torch's, and with as few of them as it takes."""
    ensemble = prior.ndim == 3
    if ensemble:
        prior, drive, gram = prior.movedim(0, -1), drive.movedim(0, -1), gram.movedim(0, -1)
    multiply = partial(np.einsum, "bim,ijm->bjm") if ensemble else np.dot
    offset, matrix = drive.contiguous().numpy(), gram.contiguous().numpy()
    # The next z is a weighted sum of z, g = b - G tanh z, g tanh² z and p: one product, from a table into its twin.
    # Memory from torch is aligned for the widest vector instructions.
    tables = prior.expand(2, 4, *prior.shape).clone(memory_format=torch.contiguous_format).numpy()
    shares = np.array([1 - rate, rate, -rate, rate], tables.dtype)
    turns = [(*now[:3], now.reshape(4, -1), then[0].reshape(-1)) for now, then in (tables, tables[::-1])]
    with np.errstate(all="ignore"):  # divergence is reported once, by the learner
        for value, feedback, activity, table, following in islice(cycle(turns), steps):
            np.tanh(value, activity)
            multiply(activity, matrix, out=feedback)
            np.subtract(offset, feedback, feedback)
            activity *= activity
            activity *= feedback
            shares.dot(table, following)
    settled = torch.from_numpy(tables[steps % 2, 0])
    return (settled.movedim(-1, 0) if ensemble else settled).clone(memory_format=torch.contiguous_format)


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
