"""`Trace`: what a memory expected, settled on and got wrong as it watched a sequence, with its plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, check_number
from tpc_lightning.base.files import AnyPath, replacing, write_csv
from tpc_lightning.plots.states import States
from tpc_lightning.plots.writing import PLOT_SUFFIXES, as_image, write_plot
from tpc_lightning.reading.binning import Kind
from tpc_lightning.reading.tables.options import TimeColumn
from tpc_lightning.reading.timeline import FRAME_NUMBERS, SECONDS, Timeline

from .covariates import Covariates, Frames, SideTable, covariates_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

    from tpc_lightning.plots.figures import Band

# An event reaches this many frames either way from its peak, and begins where the surprise is this share of that.
_REACH, _ONSET = 10, 0.2


class SurprisingMoment(NamedTuple):
    """The frame at which an event begins, counted from 0, and the event's greatest surprise."""

    sequence: int
    frame: int
    surprise: float


@dataclass(frozen=True, repr=False)
class Trace:
    """A memory's predictions, surprise, activities and errors at every frame, as `trace` returns them.

    Every tensor has a batch axis, after an ensemble's member axis, and NaN past a sequence's end.
    The `plot_` methods return Matplotlib figures, whose `savefig` keeps text as text. They show an ensemble's first
    member, and with no hidden layer their states are the frames.

    Attributes:
        predictions: (batch, time - 1, *frame). Frames 1 onwards, as they were expected beforehand.
        surprise: (batch, time - 1). Each prediction's mean squared error, over the values that were observed.
            It is NaN for a frame of which none was.
        settled: (batch, time, *frame). The frame that the network explains once inference has ended. In a gap, a
            `MapTPC` has what it infers from the values around it, and other memories their prediction.
        activities: (batch, time, width) for each hidden layer, after inference.
        errors: (batch, time, width) for each layer from the frame upwards, after inference. With no
            hidden layer nothing predicts frame 0, and its error is zero.
        energy: (batch, time, layers). The sum of each layer's squared errors; with parts that are not the paper's,
            twice their energy.
        step_activities: With `by_step`, (batch, time, steps + 1, width) for each hidden layer.
        step_errors: With `by_step`, (batch, time, steps + 1, width) for each layer.
        step_energy: With `by_step`, (batch, time, steps + 1, layers). Step 0 is before inference.
        standardized_surprise: If the memory scales its channels differently: the surprise with each in its own
            deviation, so that none drowns the others. `moments` then goes by it.
    """

    predictions: Tensor
    surprise: Tensor
    settled: Tensor
    activities: list[Tensor]
    errors: list[Tensor]
    energy: Tensor
    step_activities: list[Tensor] | None = None
    step_errors: list[Tensor] | None = None
    step_energy: Tensor | None = None
    standardized_surprise: Tensor | None = None
    _timeline: Timeline = FRAME_NUMBERS
    _table: SideTable | None = None
    _gaps: bool = False

    def moments(self, count: int = 5, skip: int = 0) -> list[SurprisingMoment]:
        """List the most surprising events, the greatest first. Later frames that an event upsets count as part of it.

        Args:
            count: The most to list.
            skip: Pass over the frames before this one, while the memory finds its place.
        """
        left, found = self._ranked(skip).nan_to_num(-1), list[SurprisingMoment]()
        reach = min(_REACH, left.shape[1] // 20)
        while len(found) < check_count("count", count, 0) and left.numel() and (peak := float(left.max())) > 0:
            sequence, time = divmod(int(left.argmax()), left.shape[1])
            first = max(time - reach, 0)
            onset = first + int((left[sequence, first : time + 1] >= _ONSET * peak).nonzero()[0])
            found.append(SurprisingMoment(sequence, onset + 1, peak))
            left[sequence, onset : time + reach + 1] = -1
        return found

    def save(
        self, path: str | PathLike[str], *, frames: Sequence[int] | None = None, top: int = 5, skip: int = 0
    ) -> Path:
        """Write by the suffix: `plot` as .png, .pdf or .svg, a .csv of the surprise, or else all as NPZ.

        In an NPZ file, a list becomes `errors_0`, `errors_1`, ..., numbered as it is indexed.

        Args:
            path: The file.
            frames: The number by which each frame goes. By default its place, from 0, or in a plot its time.
            top: How many of the `moments` the plot marks.
            skip: How many first frames it leaves out.
        """
        suffix, numbers = Path(path).suffix.lower(), list(frames or range(self.surprise.shape[-1] + 1))[1:]
        if suffix in PLOT_SUFFIXES:
            timeline = Timeline("frame", [np.array(frames, float)]) if frames else self._timeline
            write_plot(path, replace(self, _timeline=timeline).plot(top=top, skip=skip))
        elif suffix == ".csv":
            kinds = {"surprise": self.surprise, "standardized_surprise": self.standardized_surprise}
            values = torch.stack([_over_members(one) for one in kinds.values() if one is not None], -1).tolist()
            rows = (
                [sequence, number, *(None if math.isnan(value) else value for value in own)]
                for sequence, length in enumerate(self._lengths())
                for number, own in zip(numbers[: length - 1], values[sequence], strict=False)
            )
            write_csv(path, ["sequence", "frame", *(name for name, one in kinds.items() if one is not None)], rows)
        else:
            with replacing(path) as partial, partial.open("wb") as file:
                np.savez_compressed(file, **self._arrays())
        return Path(path)

    def with_rate(self, rate: float, *, start: float = 0.0) -> "Trace":
        """Return the same trace, plotted in seconds, with its first frame at the time `start`.

        `rate` counts the frames in a second that were traced, so it is the file's rate over any stride.
        """
        return replace(self, _timeline=Timeline.even(SECONDS, start, 1 / check_number("rate", rate)))

    def with_table(
        self, table: AnyPath | Mapping[str, Any], *, time_column: TimeColumn = None, **reading: Any
    ) -> "Trace":
        """Return the same trace with a table's columns, which plots can name as covariates, and with any times it has.

        Args:
            table: A table, a file of named arrays, a dict of arrays or a data frame, with a row for each frame or with
                a clock of its own. Several sequences follow one another, or share the rows. An empty cell or a NaN
                leaves its frame out.
            time_column: The column of times. In a table's file it is found by default, and False takes the rows as
                they stand.
            **reading: As `read_sequence` took them for the frames: `start`, `stride`, `length`, `separator` and so on.
        """
        side = SideTable.of(table, {"gaps": self._gaps, "time_column": time_column} | reading)
        return replace(self, _table=side, _timeline=side.timeline(self._lengths()) or self._timeline)

    def plot(self, *, layer: int = 0, top: int = 5, skip: int = 0) -> "Figure":
        """Plot the surprise from the frame `skip` on, with the `top` of its `moments` marked, above `plot_states`."""
        from tpc_lightning.plots.figures import stacked  # matplotlib is slow to import
        from tpc_lightning.plots.lines import surprise_band

        label = "surprise (MSE)" if self.standardized_surprise is None else "standardized surprise"
        surprise = surprise_band(self._ranked(skip), self.moments(top, skip), label, self._timeline)
        return stacked([surprise, self._states_band(layer)])

    def plot_states(self, *, layer: int = 0) -> "Figure":
        """Plot a hidden layer's path in its first principal components, and the similarity of its states across time.

        With `by_step`, the energy by inference step stands beside them. It shows up to 600 frames of the first
        sequences.
        """
        from tpc_lightning.plots.figures import stacked

        return stacked([self._states_band(layer)])

    def draw_states(self, layer: int = 0) -> "Image":
        """Draw `plot_states` as a Pillow image."""
        return as_image(self.plot_states(layer=layer))

    def plot_raster(self, *, layer: int = 0, skip: int = 0, window: int | None = None) -> "Figure":
        """Plot the units against time, sorted by their peaks in one half of the data, and shown in the other half.

        Several sequences are trials: the mean of the even ones gives the order, and that of the odd ones is shown. Of
        one recording, the first half gives the order, by when each unit peaks around a reference unit.

        Args:
            layer: The hidden layer, from 0.
            skip: How many first frames to leave out, while the memory finds its place.
            window: In one recording, the frames that one repeat of a sequence takes. By default it is estimated.
        """
        from tpc_lightning.plots.raster_plots import draw_sorted_raster

        return draw_sorted_raster(self._states(layer, skip), window)

    def plot_tuning(
        self, by: Covariates, *, layer: int = 0, skip: int = 0, bins: int | Sequence[int] = 20,
        units: int | Sequence[int] = 16, circular: bool | float = False,
    ) -> "Figure":  # fmt: skip
        """Plot units' mean activity against one covariate, as tuning curves, or against two, as rate maps.

        Args:
            by: A column's name, a list of two, an array with one or two values for each frame, or a dict of arrays.
                One with a clock of its own, such as pynapple's `Tsd`, is brought into the frames' bins.
            layer: The hidden layer, from 0.
            skip: How many first frames to leave out.
            bins: How many along each covariate, or a pair. A covariate with no more values has one for each.
            units: How many of the most tuned units to show, or a list of the units' numbers.
            circular: Whether the covariate is an angle in radians or degrees, or else its period.
        """
        from tpc_lightning.plots.tuning_plots import draw_tuning

        return draw_tuning(self._states(layer, skip), self._covariates(by, skip, circular), bins, units)

    def plot_path(
        self, by: Covariates | None = None, *, layer: int = 0, skip: int = 0, circular: bool | float = False
    ) -> "Figure":
        """Plot a layer's path in two dimensions, coloured by time or by a covariate.

        They are its first principal components or, for units that compete, its slowest ones. `by` and `circular` are as
        in `plot_tuning`, and an angle gets a cyclic colour map.
        """
        from tpc_lightning.plots.state_plots import draw_path

        covariates = None if by is None else self._covariates(by, skip, circular)
        return draw_path(self._states(layer, skip), covariates, Kind(circular))

    def _states(self, layer: int, skip: int = 0) -> States:
        if self.activities and not 0 <= layer < len(self.activities):
            raise InputError(f"layer is {layer}, but there are {len(self.activities)} hidden layers; it counts from 0.")
        axes, lengths = self.energy.ndim - 1, self._lengths()
        if check_count("skip", skip, 0) >= max(lengths):
            raise InputError(f"skip is {skip}, but there are only {max(lengths)} frames; lower it.")
        values = self.activities[layer] if self.activities else self.settled.flatten(axes)
        sequences = [one[skip:length] for one, length in zip(values.flatten(0, axes - 2), lengths, strict=False)]
        return States(sequences, self._timeline.from_frame(skip), bool(self.activities))

    def _states_band(self, layer: int) -> "Band":
        from tpc_lightning.plots.state_plots import states_band

        steps = self.step_energy if self.activities else None
        energy = None if steps is None or steps.shape[-2] == 1 else steps.flatten(0, -3).nanmean(0)
        return states_band(self._states(layer), energy)

    def _covariates(self, by: Covariates, skip: int, circular: bool | float) -> dict[str, list[Tensor]]:
        found = covariates_of(by, self._table, Frames(self._lengths(), self._timeline), Kind(circular))
        return {_with_key(name, own.categories): [one[skip:] for one in own.values] for name, own in found.items()}

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list):
                arrays |= {f"{field.name}_{at}": layer.cpu().numpy() for at, layer in enumerate(value)}
            elif isinstance(value, Tensor):
                arrays[field.name] = value.cpu().numpy()
        return arrays

    def _ranked(self, skip: int) -> Tensor:
        """Return the surprise that events are judged by, with NaN before the frame `skip`."""
        values = _over_members(self.surprise if self.standardized_surprise is None else self.standardized_surprise)
        return values.masked_fill(torch.arange(1, values.shape[1] + 1) < skip, torch.nan)

    def _lengths(self) -> list[int]:
        there = ~self.energy.reshape(-1, *self.energy.shape[-3:])[0, ..., 0].isnan()
        return [int(row.nonzero().max()) + 1 if row.any() else 0 for row in there]

    def __repr__(self) -> str:
        return f"Trace(surprise of shape {tuple(self.surprise.shape)}, mean {float(self.surprise.nanmean()):.3g})"


def _with_key(label: str, categories: list[str] | None) -> str:
    return label + f" ({', '.join(f'{at} {word}' for at, word in enumerate(categories[:8]))})" if categories else label


def _over_members(surprise: Tensor) -> Tensor:
    return (surprise.mean(0) if surprise.ndim == 3 else surprise).cpu().double()
