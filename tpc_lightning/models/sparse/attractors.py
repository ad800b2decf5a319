"""Solvers that find stored codes from graded activity through the lateral weights, in place of the dynamics."""

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator

from .codes import Code, Shown, as_codes
from .weights import CodeWeights

_SETTLING_STEPS, _STARTS = 6, 8
# A unit below this share of the highest activity is taken as silent.
_SILENT = 1e-3
# Among more units than this share of the spare ones, patterns without lateral energy need not be sums of whole codes.
_OF_SPARE = 0.8
_MOST_UNITS = 500


def stored(weights: CodeWeights, codes: list[Code]) -> list[Code]:
    """Return those of the codes that have been learned, each once."""
    codes = list(dict.fromkeys(codes))
    return [code for code, count in zip(codes, weights.showings(codes), strict=True) if count] if codes else []


def continuation(weights: CodeWeights, before: Code | None, shown: Shown) -> Code | None:
    """Return the code that this very frame got after `before`, or as a first frame, if it was learned there."""
    drawn = [shown.code_after(before, width, weights.active) for width in weights.widths]
    if not (codes := stored(weights, [code for code in drawn if len(code) == weights.active])):
        return None
    # A draw may have hit the code of another place.
    if before is not None:
        return next(iter(_terms_among(weights, codes, _sums_of_successors(weights, [before])[0])), None)
    return next((code for code, is_first in zip(codes, are_first(weights, codes), strict=True) if is_first), None)


def are_first(weights: CodeWeights, codes: list[Code]) -> Tensor:
    """Tell for each stored code whether it starts a sequence."""
    return weights.times(codes, weights.labels)[:, 0].cpu() > 0.5


def successors(weights: CodeWeights, codes: list[Code]) -> list[list[Code]]:
    """Return, for each stored code, the codes that have followed it."""
    sums = _sums_of_successors(weights, codes)
    winners, sizes = as_codes(sums.topk(weights.active).indices), (sums > 0.5).sum(-1).tolist()
    return [
        [winner] if size == weights.active else _terms_of(weights, total) if size else []
        for total, winner, size in zip(sums, winners, sizes, strict=True)
    ]


def near(weights: CodeWeights, graded: Tensor, sharpened: Tensor) -> list[Code]:
    """Return the stored codes among the most active units of `graded`, and those to which both activities settle.

    Each activity is (units,).
    """
    values, units = graded.topk(min(_unit_limit(weights), len(graded)))
    luck = torch.empty(_STARTS, len(graded)).exponential_(generator=generator("settling"))
    luck[0] = 1  # the other starts are drawn by the activity
    starts = (torch.stack([graded, sharpened])[:, None].square() / luck).flatten(0, 1).topk(weights.active).indices
    settled = as_codes(_settle(weights.lateral, starts.to(weights.lateral.device)))
    return stored(weights, _within(weights, units[values > _SILENT * values[0]]) + settled)


def _sums_of_successors(weights: CodeWeights, codes: list[Code]) -> Tensor:
    """Return the sum of the codes that have followed each code, as (codes, units) in whole numbers."""
    return weights.times(codes, weights.recurrent).cpu() * torch.tensor(weights.showings(codes))[:, None]


def _terms_of(weights: CodeWeights, total: Tensor) -> list[Code]:
    """Decompose a sum of stored codes into those codes."""
    left, found, limit = total.clone(), list[Code](), _unit_limit(weights)
    while len(units := (left > 0.5).nonzero()[:, 0]) > limit:  # too many to solve for, so settle from each unit
        among = _among(weights, units)
        partners = (2 * torch.eye(len(units)) - among).topk(weights.active).indices
        if not (new := _terms_among(weights, stored(weights, as_codes(units[_settle(among, partners)])), left)):
            return found
        for code, count in zip(new, weights.showings(new), strict=True):
            left[list(code)] -= count
        found += new
    return found + _terms_among(weights, stored(weights, _within(weights, units)), left)


def _terms_among(weights: CodeWeights, codes: list[Code], total: Tensor) -> list[Code]:
    """Return those of these stored codes that are terms of the sum `total`."""
    parts = (weights.gains(codes).cpu() @ total.double()).tolist() if codes else []
    return [code for code, part in zip(codes, parts, strict=True) if part > 0.5]


def _within(weights: CodeWeights, units: Tensor) -> list[Code]:
    """Find the codes that have no unit outside these. They are candidates, to be checked with `stored`.

    They span the patterns on these units that have no lateral energy. Nearly always each has a unit that it shares
    with none of the others, and a pivoted QR finds those (Gillis and Vavasis 2014).
    """
    from scipy.linalg import qr

    if len(units) < weights.active:
        return []
    energies, patterns = torch.linalg.eigh(_among(weights, units))
    span = patterns[:, energies < weights.ridge]
    if not (count := span.shape[1]):
        return []
    blend = span @ span.sum(0)
    rows = span[blend > 0.01]
    private = qr((rows / blend[blend > 0.01, None]).mT.numpy(), mode="r", pivoting=True)[1][:count]
    codes = torch.linalg.pinv(rows[private.tolist()]).mT @ span.mT
    return as_codes(units[codes.topk(weights.active).indices])


def _settle(lateral: Tensor, winners: Tensor) -> Tensor:
    """Settle (rows, active) winning units by repeated k-winners-take-all on their lateral input.

    No unit acts on itself.
    """
    own = lateral.diagonal()
    for _ in range(_SETTLING_STEPS):
        drive = -torch.nn.functional.embedding_bag(winners, lateral, mode="sum")
        drive = drive.scatter_add(-1, winners, own[winners]) / own.clamp_min(1e-9).sqrt()
        winners = drive.topk(winners.shape[-1]).indices
    return winners


def _among(weights: CodeWeights, units: Tensor) -> Tensor:
    """Return the lateral weights L between these units, on the CPU."""
    units = units.to(weights.lateral.device)
    return weights.lateral[units[:, None], units].cpu()


def _unit_limit(weights: CodeWeights) -> int:
    return max(min(int(_OF_SPARE * weights.spare), _MOST_UNITS), 2 * weights.active)
