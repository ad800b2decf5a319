"""The linear algebra that the fast paths and the closed forms share."""

from functools import reduce

import torch
from torch import Tensor

# What calling one small product costs, counted in multiplications.
_CALL_COST = 300_000
# A product with fewer rows than this is bound by reading the matrix, and costs the same.
MIN_ROWS = 8
_BLOCK_NUMBERS, _STRIP = 2**21, 256


def precise(tensor: Tensor) -> Tensor:
    """Convert a tensor to float64, on the CPU if its device has no float64."""
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).double()


def device_for(dtype: torch.dtype, wanted: torch.device) -> torch.device:
    """Return the wanted device, or the CPU if that device does not support the dtype."""
    return torch.device("cpu") if wanted.type == "mps" and dtype == torch.float64 else wanted


def dot_products(queries: Tensor, rows: Tensor) -> Tensor:
    """Return queries · rowsᵀ. One query is given to each thread's block of rows, as BLAS would use a single thread."""
    threads, width = torch.get_num_threads(), rows.shape[-1]
    if queries.numel() != width or rows.numel() < _BLOCK_NUMBERS or rows.device.type != "cpu" or threads == 1:
        return queries @ rows.mT
    even, query = len(rows) // threads * threads, queries.reshape(1, width).mT  # other strides are slow
    shared = torch.bmm(rows[:even].unflatten(0, (threads, -1)), query.expand(threads, -1, -1))
    return torch.cat([shared.flatten(0, 1), rows[even:] @ query]).view(*queries.shape[:-1], -1)


def rank_cutoff(singular: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Return the size below which singular values are rounding: of data in `dtype`, or of the float64 solve."""
    relative = max(torch.finfo(dtype).eps, torch.finfo(torch.float64).eps * max(shape[-2:]))
    return relative * singular[..., :1]


def thin_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the thin SVD U, s, Vᵀ. A wide matrix is transposed, as LAPACK is several times faster on a tall one."""
    if rows.shape[-2] >= rows.shape[-1]:
        left, singular, right = torch.linalg.svd(rows, full_matrices=False)
        return left, singular, right
    right, singular, left = torch.linalg.svd(rows.mT, full_matrices=False)
    return left.mT, singular, right.mT


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis of the rows' span, in columns, and the singular values. Both are float64."""
    _, singular, right = thin_svd(precise(rows))
    kept = singular > rank_cutoff(singular, rows.shape, rows.dtype)
    return right[kept].mT, singular[kept]


def geometric_sum(rows: Tensor, matrix: Tensor, terms: int) -> Tensor:
    """Return rows · (I + T + ... + T^(terms-1)), squaring T for as long as that is cheaper than multiplying on."""
    size = matrix.shape[-1]
    row_cost = max(rows.shape[-2], MIN_ROWS) * matrix.numel() + _CALL_COST
    total = torch.zeros_like(rows)
    while terms > 3 and (terms // 2 - 1) * row_cost > size * matrix.numel() + _CALL_COST:
        if terms % 2:
            total += rows
            rows = rows @ matrix
        rows = rows + rows @ matrix
        matrix = matrix @ matrix
        # Decaying powers reach subnormal numbers, on which a CPU is a hundred times slower.
        if matrix.device.type == "cpu":
            matrix = torch.nn.functional.hardshrink(matrix, torch.finfo(matrix.dtype).tiny ** 0.5)
        terms //= 2
    if terms == 0:
        return total
    multiply_add, partial = torch.addmm if matrix.ndim == 2 else torch.baddbmm, rows
    for _ in range(terms - 1):
        partial = multiply_add(rows, partial, matrix)
    return total + partial


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add `left @ right` to `total`, in place."""
    if left.shape[-1] == 1:
        total.addcmul_(left, right)
    elif total.ndim == 2:
        total.addmm_(left, right)
    else:
        total.baddbmm_(left, right)


def subtract_gram(symmetric: Tensor, rows: Tensor) -> None:
    """Subtract rowsᵀ · rows in place. Only the upper strips are multiplied out, and then mirrored."""
    for start in range(0, len(symmetric), _STRIP):
        strip, rest = slice(start, start + _STRIP), slice(start + _STRIP, None)
        symmetric[strip, start:].addmm_(rows[:, strip].mT, rows[:, start:], alpha=-1)
        symmetric[rest, strip] = symmetric[strip, rest].mT


def blocks(length: int, across: int) -> list[slice]:
    """Split an axis into slices, so that temporaries stay in cache and reuse memory instead of taking new pages."""
    size = max(1, _BLOCK_NUMBERS // max(across, 1))
    return [slice(start, start + size) for start in range(0, max(length, 1), size)]


def precise_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix` in float64, with no float64 copy of either."""
    parts = blocks(rows.shape[-1], rows.shape[-2] + matrix.shape[-1])
    return reduce(Tensor.add_, (precise(rows[..., part]) @ precise(matrix[part]) for part in parts))


def orthogonal(draw: Tensor) -> Tensor:
    """Turn standard normal numbers into a uniformly random orthogonal matrix, the same under any library's QR."""
    basis, triangle = torch.linalg.qr(draw.double())
    return (basis * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)).contiguous()
