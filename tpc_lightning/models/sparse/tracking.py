"""Tracking where in its stored sequences a sparse network may be, from frame to frame."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.core.linalg import precise

from . import attractors, inference
from .codes import Code, Shown, as_codes
from .weights import CodeWeights

#: The codes that may be the present one, each with the log-likelihood of the frames so far.
Places = dict[Code, float]

# In nats: what it costs to leave the expected course, and to take a frame that starts a sequence for a later one.
_JUMP, _NOT_FIRST = 15.0, 20.0
# A value of exactly zero in a cue may be a missing one, so it counts this much.
_ZERO_WEIGHT = 0.02
# A first frame's label is 1 while there is room, and fades as the units get crowded.
_LEAST_SIGN_OF_START = 0.1


class Tracking:
    """The tracker for a network whose stored codes are attractors. A batch has a `Places` for each row."""

    def __init__(self, weights: CodeWeights, shown: Callable[[Tensor], Shown]) -> None:
        self.weights, self.shown = weights, shown

    def ahead(self, batch: Sequence[Places]) -> list[Places]:
        """Return the places one step later. Where all have come to an end, they stay."""
        codes = list({code: None for places in batch for code in places})
        following = dict(zip(codes, attractors.successors(self.weights, codes), strict=True))
        return [
            {later: score for code, score in places.items() for later in following[code]} or places for places in batch
        ]

    def weighed(self, places: Places) -> Places:
        """Add the log of how often each place was learned to its log-likelihood."""
        counts = self.weights.showings(list(places)) if len(places) > 1 else [1]
        return {code: score + math.log(count or 1) for (code, score), count in zip(places.items(), counts, strict=True)}

    def likeliest(self, places: Places) -> Places:
        """Return the places that stand for the likeliest frame."""
        if len(places) == 1:
            return places
        equal = self._have_equal_frames(list(places))
        scores = torch.tensor(list(self.weighed(places).values()), dtype=torch.float64)
        best = equal[scores.where(equal, -torch.inf).logsumexp(-1).argmax()].tolist()
        return {code: score for (code, score), is_best in zip(places.items(), best, strict=True) if is_best}

    def seeing(self, batch: Sequence[Places] | None, frames: Tensor, known: Tensor | None) -> list[Places]:
        """Return the places after these frames. A frame that the expected ones do not explain is searched for."""
        rows = range(len(frames))
        cues = frames if known is None else frames.where(known, 0)
        importance = torch.where(cues != 0, 1, _ZERO_WEIGHT if known is None else _ZERO_WEIGHT * known).to(cues)
        results = [_Candidates(self.weights, cues[row], importance[row]) for row in rows]
        if batch is None:
            lost, cost = list(rows), 0.0
        else:
            for result, places, expected in zip(results, batch, self.ahead(batch), strict=True):
                result.add(expected)
                if not result.has_exact:
                    result.add(self._continuations(places, result.cue))
            lost, cost = self._unexplained(results), _JUMP
        if lost:
            self._search([results[row] for row in lost], cost)
        return [result.scored() for result in results]

    def _continuations(self, places: Places | dict[None, float], frame: Tensor) -> Places:
        shown = self.shown(frame)
        found = ((attractors.continuation(self.weights, code, shown), score) for code, score in places.items())
        return {code: score for code, score in found if code}

    def _unexplained(self, results: list["_Candidates"]) -> list[int]:
        """Return the rows in which even the nearest candidate is further from the frame than its noise accounts for.

        A frame of zeros, such as the padding after a sequence's end, may be all missing and is no reason to search.
        """
        if not (rows := [row for row, result in enumerate(results) if not result.has_exact and result.cue.any()]):
            return []
        cues = torch.stack([results[row].cue for row in rows])
        variance, freedom = self.weights.derived(inference.from_frames).noise(cues)
        allowed = cues.shape[-1] * variance * (1.2 + 3 * (2 / freedom.clamp_min(1)).sqrt())
        return [row for row, most in zip(rows, allowed.tolist(), strict=True) if results[row].least_distance > most]

    def _search(self, results: list["_Candidates"], cost: float) -> None:
        """Add the codes that explain each cue best, wherever they lie. Equal cues share a search."""
        shown, searches = [self.shown(result.cue) for result in results], dict[Shown, _Candidates]()
        for one, result in zip(shown, results, strict=True):
            if one not in searches:
                searches[one] = own = _Candidates(self.weights, result.cue, result.importance)
                own.add(self._continuations({None: 0.0}, own.cue))
        if rest := self._search_by_signature(searches) if self.weights.labels.shape[1] > 1 else [*searches.values()]:
            self._search_by_values(rest, torch.stack([own.cue for own in rest]))
        if rest := [own for own in rest if own.misses_values]:
            self._search_by_values(rest, torch.stack([own.cue.where(own.cue != 0, own.nearest_frame) for own in rest]))
        for one, result in zip(shown, results, strict=True):
            codes = list(searches[one].scored())
            result.add(
                {code: -cost - late for code, late in zip(codes, self._costs_of_not_starting(codes), strict=True)}
            )

    def _search_by_signature(self, searches: dict[Shown, "_Candidates"]) -> list["_Candidates"]:
        """Find the frames that are stored exactly, by their signatures, and return the searches that remain."""
        solver: inference.Inference = self.weights.derived(inference.from_signatures)
        signatures = torch.stack([one.signature() for one in searches]).to(solver.matrix)
        activities = solver.activities(signatures, torch.zeros(len(searches)))
        fits = ((activities[:, 0].to(signatures) @ solver.matrix) * signatures).mean(-1) > 0.7
        for own, both, is_stored in zip(searches.values(), activities, fits.tolist(), strict=True):
            own.add(dict.fromkeys(attractors.near(self.weights, *both) if is_stored else (), 0.0))
        return [own for own in searches.values() if not own.has_exact]

    def _search_by_values(self, searches: list["_Candidates"], cues: Tensor) -> None:
        solver: inference.Inference = self.weights.derived(inference.from_frames)
        for own, both in zip(searches, solver.activities(cues, solver.noise(cues).variance), strict=True):
            own.add(dict.fromkeys(attractors.near(self.weights, *both), 0.0))
            if not own.scores:
                warn("A cue led to no stored frame, so its recall holds a blend; give a cleaner cue, or more units.")
                own.add({as_codes(both[1:].topk(self.weights.active).indices)[0]: 0.0})

    def _costs_of_not_starting(self, codes: list[Code]) -> list[float]:
        """Return each code's penalty, which it pays if its frame also starts a sequence but it is not that start."""
        is_first = attractors.are_first(self.weights, codes)
        return (_NOT_FIRST * (~is_first & (self._have_equal_frames(codes) & is_first).any(-1))).tolist()

    def _have_equal_frames(self, codes: list[Code]) -> Tensor:
        frames, rounding = _frames_and_rounding(self.weights, codes)
        return (torch.cdist(frames, frames).square() <= 2 * rounding.max()).cpu()


class _Candidates:
    """Codes that may stand for one cue, with their scores so far and their frames' squared distances from it."""

    def __init__(self, weights: CodeWeights, cue: Tensor, importance: Tensor) -> None:
        self.weights, self.cue, self.importance = weights, cue, importance
        self.scores: Places = {}
        self.distances: dict[Code, float] = {}
        self.least_distance, self.rounding, self.nearest_frame = math.inf, 1e-300, cue

    def add(self, places: Places) -> None:
        self.scores = places | {code: max(score, places.get(code, score)) for code, score in self.scores.items()}
        if not (new := [code for code in places if code not in self.distances]):
            return
        frames, rounding = _frames_and_rounding(self.weights, new)
        distances = (frames - precise(self.cue)).square() @ precise(self.importance)
        self.distances.update(zip(new, distances.tolist(), strict=True))
        self.rounding = max(self.rounding, float(rounding.max()))
        if (least := float(distances.min())) < self.least_distance:
            self.least_distance, self.nearest_frame = (
                least,
                frames[distances.argmin()].to(self.cue.dtype).to(self.cue.device),
            )

    @property
    def has_exact(self) -> bool:
        return self.least_distance <= self.rounding

    @property
    def misses_values(self) -> bool:
        """Whether the cue has zeros where the nearest frame has values."""
        return float(self.nearest_frame.where(self.cue == 0, 0).square().sum()) > self.rounding

    def scored(self) -> Places:
        """Return the candidates with the cue's log-likelihood added, and drop those without a chance.

        The noise is taken to be as large as the least distance.
        """
        variance = max(self.least_distance, self.rounding) / self.cue.numel()
        scores = {
            code: score - max(self.distances[code], self.rounding) / (2 * variance)
            for code, score in self.scores.items()
        }
        best = max(scores.values())
        return {code: score - best for code, score in scores.items() if score - best > -2 * _NOT_FIRST}


def _frames_and_rounding(weights: CodeWeights, codes: list[Code]) -> tuple[Tensor, Tensor]:
    """Return each code's frame, in float64, and a bound on its squared error from rounding and the ridge."""
    units = torch.tensor(codes).to(weights.readout.device)
    share = (100 * torch.finfo(weights.readout.dtype).eps) ** 2 + (30 * weights.ridge) ** 2
    return precise(weights.times(codes, weights.readout)), share * weights.derived(_row_sizes)[units.cpu()].sum(-1)


def _row_sizes(weights: CodeWeights) -> Tensor:
    return torch.linalg.vector_norm(weights.readout, dim=-1).cpu().double().square()


class CrowdedTracking(Tracking):
    """The tracker for a network with a large ridge, whose codes are no attractors. It follows the most driven units."""

    def ahead(self, batch: Sequence[Places]) -> list[Places]:
        return [{code: 0.0} for code in self._winners(self._drives(batch))]

    def seeing(self, batch: Sequence[Places] | None, frames: Tensor, known: Tensor | None) -> list[Places]:
        """Return the code that each frame was learned with if the weights lead there, or else the one they lead to."""
        weights, results = self.weights, list[Places]()
        drives = weights.labels[:, 0].cpu().expand(len(frames), -1) if batch is None else self._drives(batch)
        for row, (frame, drive, winner) in enumerate(zip(frames, drives, self._winners(drives), strict=True)):
            shown, before = self.shown(frame), None if batch is None else next(iter(batch[row]))
            drawn = [shown.code_after(before, width, weights.active) for width in weights.widths]
            support = {code: float(drive[list(code)].sum()) for code in drawn if len(code) == weights.active}
            if batch is None and max(support.values(), default=0) < _LEAST_SIGN_OF_START:
                warn(
                    f"With a ridge of {weights.ridge:g}, a SparseTPC knows only a sequence's clean first frame as a "
                    "cue, and this cue is none; give that frame, or learn anew with a ridge of 0."
                )
            support[winner] = support.get(winner, 0.5 * float(drive[list(winner)].sum()) if batch else -math.inf)
            results.append({max(support, key=support.__getitem__): 0.0})
        return results

    def _drives(self, batch: Sequence[Places]) -> Tensor:
        return self.weights.times([next(iter(places)) for places in batch], self.weights.recurrent).cpu()

    def _winners(self, drives: Tensor) -> list[Code]:
        return as_codes(drives.topk(self.weights.active).indices)
