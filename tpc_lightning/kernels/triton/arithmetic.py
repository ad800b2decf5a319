"""The activation and the weight update that the Triton kernels share.

It uses nothing that Triton's interpreter lacks, so it can be tested with no GPU.
"""

from typing import TypeAlias

import triton
import triton.language as tl

from tpc_lightning.core.rules import Adam

Block: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor
_BETA1, _BETA2 = tl.constexpr(Adam.beta1), tl.constexpr(Adam.beta2)


@triton.jit
def activate(z: Block, TANH: tl.constexpr) -> Block:
    if TANH:
        # Near zero the exponential would cancel. There, Lambert's continued fraction is exact to float64.
        square, decay, near = z * z, tl.exp(-2 * tl.abs(z)), tl.abs(z) < 0.5
        odd = z * (135135 + square * (17325 + square * (378 + square)))
        even = 135135 + square * (62370 + square * (3150 + square * 28))
        z = tl.where(near, odd, tl.where(z < 0, decay - 1, 1 - decay)) / tl.where(near, even, 1 + decay)
    return z


@triton.jit
def load_weights(
    values: Pointer, mean: Pointer, square: Pointer, places: Block, inside: Block, ADAM: tl.constexpr
) -> tuple[Block, Block, Block]:
    """Load weights and their two moments. Without Adam, the weights stand in for those."""
    w = tl.load(values + places, inside, 0)
    m, v = w, w
    if ADAM:
        m, v = tl.load(mean + places, inside, 0), tl.load(square + places, inside, 0)
    return w, m, v


@triton.jit
def store_weights(
    values: Pointer, mean: Pointer, square: Pointer, places: Block, inside: Block, w: Block, m: Block, v: Block,
    ADAM: tl.constexpr,
) -> None:  # fmt: skip
    tl.store(values + places, w, inside)
    if ADAM:
        tl.store(mean + places, m, inside)
        tl.store(square + places, v, inside)


@triton.jit
def descend(
    w: Block, m: Block, v: Block, change: Block, step: Pointer, ADAM: tl.constexpr
) -> tuple[Block, Block, Block]:
    """Update weights and moments by the mean of e aᵀ. `step` points to a row of `AdamSchedule.changes`."""
    if ADAM:
        rate, floor, w = tl.load(step), tl.load(step + 1), tl.load(step + 2) * w
        m = _BETA1 * m - (1 - _BETA1) * change
        v = _BETA2 * v + (1 - _BETA2) * change * change
        size = 2 * tl.sqrt(v) + floor
        w -= rate * m * tl.rsqrt(size * size) if w.dtype == tl.float32 else rate * m / size  # one instruction, not five
    else:
        w += change
    return w, m, v
