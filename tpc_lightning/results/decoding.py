"""`decode`: how well behaviour can be read from a memory's states, beside two controls."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_number
from tpc_lightning.base.files import write_csv
from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.batches import Batch, Sequences
from tpc_lightning.core.memory import Memory, check_is_memory
from tpc_lightning.core.passages import joined, known_frames
from tpc_lightning.core.timed import is_timed
from tpc_lightning.core.tracing import activities_of
from tpc_lightning.plots.states import States
from tpc_lightning.plots.writing import PLOT_SUFFIXES, check_suffix, write_plot
from tpc_lightning.reading.binning import Kind
from tpc_lightning.reading.timeline import SECONDS, Timeline

from .covariates import Covariate, Covariates, Frames, covariates_of, with_clock
from .folds import folds_of
from .tracing import timeline_of
from .untrained import untrained_twin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .decoders import Target

#: What is decoded from, by its key in the results.
SOURCES = {"memory": "the memory's states", "untrained": "the untrained network's", "smoothed": "the smoothed data"}
# A memory counts as having learned no frame, or all, within this share.
_NEARLY = 0.02
# If it recognizes a smaller share, the same recording may only have been cut into other bins.
SURE = 0.1


@dataclass(frozen=True, repr=False)
class Decoding:
    """The errors and the decoded values that `decode` returns. Its dicts have the keys memory, untrained and smoothed.

    Arrays have a row for each frame, one sequence after another.

    Attributes:
        errors: Over all scored frames: the share of wrong labels, or else the median distance. For radians, it is in
            degrees.
        errors_on_new_frames: The same over the scored frames that the memory had not learned. It is empty if there are
            hardly any.
        chance: The error of a constant guess.
        learned_share: The share of the scored frames that the memory had learned. It knows them by their exact values.
        truth: (frames, values), the covariate in the frames' bins. Labels that were words are their numbers.
        decoded: Like `truth`, and NaN at frames that were not scored.
        was_learned: (frames,), whether the memory had learned each.
        names: Of the covariates.
        categories: The words that labels stand for, if they were words.
    """

    errors: dict[str, float]
    errors_on_new_frames: dict[str, float]
    chance: float
    learned_share: float
    truth: np.ndarray
    decoded: dict[str, np.ndarray]
    was_learned: np.ndarray
    names: list[str]
    categories: list[str] | None
    _kind: Kind
    _states: States

    @property
    def measure(self) -> str:
        """What the errors are, in words."""
        if self._kind.labels:
            return "share of wrong labels"
        in_degrees = self._kind.circular in (2 * np.pi, 360)
        return "median distance" if len(self.names) > 1 else "median error" + " in degrees" * in_degrees

    @property
    def learned(self) -> str:
        """Whether the memory had learned the scored frames, in words."""
        if self.learned_share >= SURE:
            return f"The memory had learned {self.learned_share:.0%} of those frames, without the covariate."
        return (
            f"The memory recognizes {self.learned_share:.0%} of those frames. It may still have learned them, if this "
            "is its own recording in other bins or with other values."
        )

    def plot(self) -> "Figure":
        """Plot a stretch of the truth beside what was decoded, the errors, and the states in two dimensions."""
        from tpc_lightning.plots.decoding_plots import draw_decoding  # matplotlib is slow to import

        is_scored = ~np.isnan(self.decoded["memory"][:, 0])
        shown = is_scored & ~self.was_learned if self.errors_on_new_frames else is_scored
        errors = {SOURCES[key]: value for key, value in (self.errors_on_new_frames or self.errors).items()}
        on_new = "had not learned" if self.learned_share >= SURE else "does not recognize"
        title = f"{self.measure},\non frames that the memory {on_new if self.errors_on_new_frames else 'had learned'}"
        names = [name + " (rad)" * (self._kind.circular == 2 * np.pi and "(" not in name) for name in self.names]
        decoded = {SOURCES[key]: values for key, values in self.decoded.items()}
        return draw_decoding(
            self._states,
            dict(zip(names, self.truth.T, strict=True)),
            decoded,
            shown,
            errors,
            title,
            self._kind,
            self.categories,
        )

    def save(self, path: str | PathLike[str]) -> Path:
        """Write `plot` as .png, .pdf or .svg, or a .csv with each frame's truth and decoded values."""
        if check_suffix(path, (*PLOT_SUFFIXES, ".csv")) != ".csv":
            write_plot(path, self.plot())
            return Path(path)
        timeline, lengths = self._states.timeline, list(map(len, self._states.sequences))
        places = (
            (at, time) for at, length in enumerate(lengths) for time in timeline.at(range(length), at).round(9).tolist()
        )
        values = np.concatenate([self.truth, *self.decoded.values()], 1).tolist()
        header = [name + ending for ending in ("", *(f" from {key}" for key in self.decoded)) for name in self.names]
        rows = (
            [*place, int(known), *map(self._cell, own)]
            for place, known, own in zip(places, self.was_learned, values, strict=True)
        )
        write_csv(path, ["sequence", timeline.title, "learned", *header], rows)
        return Path(path)

    def _cell(self, value: float) -> Any:
        return None if np.isnan(value) else self.categories[int(value)] if self.categories else value

    def __repr__(self) -> str:
        errors = ", ".join(f"{key} {value:.3g}" for key, value in self.errors.items())
        return f"Decoding({self.measure}: {errors}. {self.learned})"


def decode(
    memory: Memory,
    sequences: Sequences,
    covariate: Covariates,
    *,
    circular: bool | float = False,
    labels: bool = False,
    folds: Any = 5,
    estimator: Any = None,
    times: Any = None,
    rate: float | None = None,
    controls: Sequences | None = None,
    gaps: bool = False,
    untrained: Memory | None = None,
) -> Decoding:
    """Decode a number, an angle or a label from a memory's hidden states, on frames that the decoder was not fitted to.

    The same is done from the states of the untrained network, and from the smoothed data itself. Each of the three
    chooses its smoothing and its decoder within the fitted frames. States use the later frames too, if the memory can.

    Args:
        memory: Any memory with hidden layers. Of an ensemble, the first member counts.
        sequences: As `memorize` takes them.
        covariate: A value, or a few, for each frame; one for each trial; a dict of such; or pynapple's `Tsd` or
            `TsdFrame`. Words are labels. NaN leaves its frame out.
        circular: Whether it is an angle in radians or degrees, or else its period.
        labels: Whether its numbers are labels.
        folds: The number of blocks of time, of which each is scored in turn; a fold's number for each frame; a row for
            each fold with 0 to fit, 1 to leave out and 2 to score; pairs of the frames to fit and to score; or one of
            scikit-learn's splitters that needs no labels or groups.
        estimator: One of scikit-learn's, as the decoder. By default, a ridge or nearest neighbours.
        times: Those of the covariate's values, if it has a clock of its own.
        rate: The frames in a second, from time 0 on that clock. pynapple's sequences have their own times.
        controls: As `memorize` takes them.
        gaps: Take NaN as unobserved.
        untrained: The network before it learned. Only one with modules of your own needs it.

    Returns:
        The three errors, whether the memory had learned the frames, and what was decoded.

    Raises:
        InputError: If the memory has no hidden layer, the covariate does not fit the frames, or a fold is shuffled
            or scores a frame that it fits to.
    """
    check_is_memory(memory)
    batch, kind = memory.batch_of(sequences, controls, gaps), Kind(circular, labels)
    if rate is not None and is_timed(sequences):
        raise InputError(f"This {type(sequences).__name__} has its own times; leave rate out.")
    timeline = (
        timeline_of(memory, sequences) if rate is None else Timeline.even(SECONDS, 0, 1 / check_number("rate", rate))
    )
    frames = Frames(list(batch.lengths), timeline)
    found = covariates_of(covariate if times is None else with_clock(covariate, times), None, frames, kind)
    return decoding_of(memory, batch, timeline, found, kind, folds, estimator, untrained)


@torch.no_grad()
@full_precision()
def decoding_of(
    memory: Memory, batch: Batch, timeline: Timeline, covariates: dict[str, Covariate], kind: Kind, folds: Any,
    estimator: Any = None, untrained: Memory | None = None,
) -> Decoding:  # fmt: skip
    """Do what `decode` does, for covariates that are lined up with a batch."""
    from .decoders import decoded_by_fold  # scikit-learn is slow to import

    if not memory.hidden_widths:
        raise InputError(
            f"This {type(memory).__name__} has no hidden states to decode from; use one with a hidden layer."
        )
    memory.check_data([batch])
    target, categories = _target(covariates, kind)
    chosen = folds_of(folds, list(batch.lengths), np.isfinite(target.values).all(1))
    each, history = [one.flatten(1) for one in batch.sequences()[: len(batch)]], memory.data_history
    passages = joined(history.get("learned_passages"))
    was_learned = torch.cat([known_frames(passages, one) for one in each]).numpy()
    if not (memory.blank or len(passages)):  # it does not know what it has learned, so no frame is sure to be new
        was_learned[:] = True
    untrained = untrained or untrained_twin(memory, _only(batch, was_learned) if was_learned.any() else batch)
    states, scored = _states_of(memory, batch), np.concatenate([fold.scored for fold in chosen])
    features = {"memory": states, "untrained": _states_of(untrained, batch), "smoothed": each}
    results = {
        key: np.concatenate(decoded_by_fold([one.cpu().float().numpy() for one in own], target, chosen, estimator))
        for key, own in features.items()
    }
    is_new, decoded = ~was_learned[scored], {key: np.full_like(target.values, np.nan) for key in results}
    for key, values in results.items():
        decoded[key][scored] = values
    on_new = {key: target.error(own[is_new], scored[is_new]) for key, own in results.items() if is_new.mean() > _NEARLY}
    return Decoding(
        {key: target.error(own, scored) for key, own in results.items()}, on_new,
        target.error(np.concatenate(list(map(target.constant_guess, chosen))), scored), 1 - float(is_new.mean()),
        target.values, decoded, was_learned, list(covariates), categories,
        Kind(target.period or False, target.are_labels), States(states, timeline),
    )  # fmt: skip


def _target(covariates: dict[str, Covariate], kind: Kind) -> tuple["Target", list[str] | None]:
    from .decoders import Target

    values = torch.stack([torch.cat(one.values) for one in covariates.values()], 1).numpy()
    categories = next((one.categories for one in covariates.values() if one.categories), None)
    are_labels = kind.labels or bool(categories)
    if are_labels and kind.circular:
        raise InputError("A covariate is either an angle or a label; leave circular out, or give numbers.")
    if (are_labels or kind.circular) and len(covariates) > 1:
        raise InputError(f"An angle or a label is one value, but there are {', '.join(covariates)}; give one of them.")
    if len(np.unique(values[np.isfinite(values).all(1)], axis=0)) < 2:
        raise InputError("The covariate has the same value in every frame, or none; give one that varies.")
    if not (are_labels or kind.circular) and len(covariates) == 1 and _wraps(values[np.isfinite(values)]):
        raise InputError(
            f"{next(iter(covariates))} jumps between the ends of a full turn, as an angle does; set circular, or "
            "rescale it if it is none."
        )
    return Target(values, kind.period(values), are_labels), categories


def _wraps(values: np.ndarray) -> bool:
    """Tell whether values span 2π or 360, and move in small steps but for jumps both ways across that span."""
    span, steps = np.ptp(values), np.diff(values)
    is_a_turn = any(0.95 * turn < span <= 1.001 * turn for turn in (2 * np.pi, 360))
    return bool(is_a_turn and min(steps.max(), -steps.min()) > 0.8 * span and np.median(np.abs(steps)) < 0.1 * span)


def _states_of(memory: Memory, batch: Batch) -> list[Tensor]:
    """Return each sequence's hidden activities, with all layers side by side."""
    layers = torch.cat(activities_of(memory, memory.encode(batch)), -1).cpu()
    return [one[:length] for one, length in zip(layers.flatten(0, -3), batch.lengths, strict=False)]


def _only(batch: Batch, is_kept: np.ndarray) -> Batch:
    """Return the batch up to each sequence's last kept frame, with gaps in place of the others."""
    masks = torch.from_numpy(is_kept).split(list(batch.lengths))
    ends = tuple(int(one.nonzero().max()) + 1 if one.any() else 0 for one in masks)
    kept = torch.nn.utils.rnn.pad_sequence(list(masks), batch_first=True).to(batch.frames.device)[..., None]
    known = (kept if batch.known is None else kept & batch.known).expand_as(batch.frames)
    whole = replace(batch, frames=batch.frames * known, known=known, lengths=ends)
    return whole.select([row for row, end in enumerate(ends) if end])
