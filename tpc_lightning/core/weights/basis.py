"""Orthonormal bases, in columns, that grow to hold new rows. Each column lies together in memory."""

import torch
from torch import Tensor, nn

from tpc_lightning.core.allocation import new_zeros
from tpc_lightning.core.linalg import blocks, precise, precise_product
from tpc_lightning.core.ranks import Ranks

# A row counts as inside the span when what is left of it is this many roundings of its norm.
_ROUNDINGS = 16


def new_directions(rows: Tensor, basis: Tensor) -> Tensor:
    """Return the columns to add for the basis to span these rows, as well as its dtype can."""
    if not basis.shape[1]:
        return _first_basis(rows, basis)
    tolerance = _ROUNDINGS * torch.finfo(basis.dtype).eps
    rows, basis = nn.functional.normalize(precise(rows), dim=-1, eps=1e-150), precise(basis)
    rest = rows - rows @ basis @ basis.mT
    rest -= rest @ basis @ basis.mT  # one projection leaves its own rounding inside the span
    rest = rest[rest.norm(dim=-1) > tolerance]
    if not len(rest):
        return rest.mT
    directions, singular, _ = torch.linalg.svd(rest.mT, full_matrices=False)
    directions = directions[:, singular > tolerance]
    return torch.linalg.qr(directions - basis @ (basis.mT @ directions)).Q


def needed_directions(rows: Tensor, basis: Tensor, ranks: Ranks) -> Tensor:
    """Return `new_directions`, the same on all ranks, with none to spare where the first rows depend on each other."""
    return ranks.from_first(lambda: [_fewest_directions(rows, basis).to(basis)], basis)[0]


def _fewest_directions(rows: Tensor, basis: Tensor) -> Tensor:
    directions = new_directions(rows, basis)
    if basis.shape[1]:
        return directions
    coordinates = nn.functional.normalize(precise_product(rows, directions), dim=-1, eps=1e-150)
    _, singular, mixtures = torch.linalg.svd(coordinates, full_matrices=False)
    mixtures = mixtures[singular > _ROUNDINGS * torch.finfo(basis.dtype).eps]
    if len(mixtures) == directions.shape[1]:
        return directions
    parts = [(mixtures @ precise(directions[part]).mT).to(basis) for part in blocks(*directions.shape)]
    return torch.cat(parts, 1).mT


def extended(basis: Tensor, directions: Tensor) -> Tensor:
    return torch.cat([basis.mT, directions.to(basis).mT]).mT if basis.numel() else directions.to(basis)


def was_widened(basis: Tensor) -> bool:
    """Tell whether a float64 basis is only as orthonormal as float32 made it, as it is after `.double()`."""
    return basis.dtype == torch.float64 and bool(((basis.square().sum(0) - 1).abs() > 1e-13).any())


def _first_basis(rows: Tensor, like: Tensor) -> Tensor:
    """Return the Q of the rows' QR decomposition. Long rows go in parts, whose triangles are decomposed together."""
    count, length = rows.shape
    pieces = min(len(blocks(length, count)), length // (8 * count))
    if pieces < 2:
        return torch.linalg.qr(precise(rows).mT).Q
    basis, triangles = new_zeros(like, (count, length)).mT, []
    for part, columns in zip(basis.tensor_split(pieces), rows.mT.tensor_split(pieces), strict=True):
        own, triangle = torch.linalg.qr(precise(columns))
        part.copy_(own)
        triangles.append(triangle)
    joint = torch.linalg.qr(torch.cat(triangles)).Q
    for part, mixture in zip(basis.tensor_split(pieces), joint.split(count), strict=True):
        part.copy_(precise(part) @ mixture)
    return basis
