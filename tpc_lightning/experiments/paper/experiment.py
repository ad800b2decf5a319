"""What an experiment is made of, and the statistics that its claims share."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

Settings = dict[str, Any]
TPC1, TPC2, EXACT, MCAHN = "tPC 1-layer", "tPC 2-layer", "tPC exact", "MCAHN"


class Row(NamedTuple):
    """One measured value. Its series is named after its model, and then, after a comma, its condition."""

    series: str
    x: float
    y: float
    seed: int | None


class Claim(NamedTuple):
    claim: str
    holds: bool | None
    measured: str


class Point(NamedTuple):
    """A function call whose arguments and result are plain values and tensors, so that it can be cached."""

    function: Callable[..., dict[str, Any]]
    arguments: dict[str, Any]


Run = Callable[[dict[Any, Point]], dict[Any, dict[str, Any]]]


@dataclass
class Measured:
    """An experiment's results. `pictures` holds, under a title, (time, *frame) sequences by their labels."""

    rows: list[Row]
    pictures: dict[str, dict[str, Tensor]] = field(default_factory=dict)


class Experiment(NamedTuple):
    """An experiment: how to measure it, plot it and judge its claims.

    `spread` says what the figure's bands or bars are. Any claim about the spread uses the same measure.
    """

    title: str
    measure: Callable[[Settings, Run], Measured]
    plot: Callable[[Measured, Figure], None]
    claims: Callable[[list[Row]], list[Claim]]
    spread: str = "Lines are means, and bands run from the lowest seed to the highest"


def seeds(settings: Settings) -> range:
    return range(settings["seeds"])


def on_seeds_of(rows: list[Row], series: str) -> list[Row]:
    """Keep the rows of the seeds that a series has.

    A seed chooses the data, so a series with fewer seeds is compared with the others on those alone.
    """
    own = {row.seed for row in rows if row.series == series}
    return [row for row in rows if row.seed in own]


def samples(rows: Iterable[Row], series: str) -> dict[float, list[float]]:
    """Return a series' values over the seeds, by ascending x."""
    values = defaultdict(list)
    for row in rows:
        if row.series == series:
            values[row.x].append(row.y)
    return dict(sorted(values.items()))


def means(rows: Iterable[Row], series: str) -> dict[float, float]:
    return {x: average(values) for x, values in samples(rows, series).items()}


def average(values: Iterable[float]) -> float:
    """Return the mean, or NaN for no values, so that a comparison with it is false."""
    values = list(values)
    return sum(values) / len(values) if values else float("nan")


def deviation(values: list[float]) -> float:
    centre = average(values)
    return (sum((value - centre) ** 2 for value in values) / (len(values) - 1)) ** 0.5 if len(values) > 1 else 0.0


def standard_error(values: list[float]) -> float:
    return float(deviation(values) / len(values) ** 0.5)


def slope(curve: dict[float, float]) -> float:
    return statistics.linear_regression(list(curve), list(curve.values())).slope if len(curve) > 1 else float("nan")


def spell(curve: dict[float, float]) -> str:
    return ", ".join(f"{y:.3g} at {x:g}" for x, y in curve.items()) or "no values"


def below(text: str, rows: list[Row], lower: str, upper: str, *, start: float = 0, factor: float = 1) -> Claim:
    """Judge the claim that `factor` times one series' mean is below another's, at every x from `start`."""
    low, high = ({x: y for x, y in means(rows, series).items() if x >= start} for series in (lower, upper))
    holds = bool(low) and all(factor * low[x] < high[x] for x in low)
    return Claim(text, holds, f"{lower}: {spell(low)}; {upper}: {spell(high)}")
