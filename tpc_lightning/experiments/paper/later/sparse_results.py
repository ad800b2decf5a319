"""What the experiments on sparse frames share: their rows, their figure, and the forms of their claims."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tpc_lightning.experiments.paper.drawing import MODEL_COLOURS, curves
from tpc_lightning.experiments.paper.experiment import Claim, Measured, Point, Row, Run, Settings, means, seeds, spell

from .sparse_models import KEYS, entrants

NUMBERS = "numbers stored"
_MARKER_SIZES = (14, 11.5, 9, 6.5, 3.5)


def contest(
    settings: Settings, run: Run, trial: Callable[..., dict[str, Any]], sequences: int, task: Settings,
    rows_of: Callable[[dict[str, Any]], Mapping[str, Iterable[tuple[float, float]]]],
) -> Measured:  # fmt: skip
    """Run a trial for each model and seed. `rows_of` gives a result's pairs of x and y, for each condition."""
    size = settings["size"]
    points = {
        (model, seed): Point(trial, {"model": model, "own": own, "size": size, "seed": seed, **task})
        for model, own in entrants(settings, size, sequences).items()
        for seed in seeds(settings)
    }
    return Measured(
        [
            Row(f"{model}, {condition}", x, y, seed)
            for (model, seed), result in run(points).items()
            for condition, pairs in {**rows_of(result), NUMBERS: [(size, result["numbers"])]}.items()
            for x, y in pairs
        ]
    )


def under(rows: Iterable[Row], condition: str) -> list[Row]:
    """Return the rows of one condition, named after their models alone."""
    suffix = f", {condition}"
    return [row._replace(series=row.series.removesuffix(suffix)) for row in rows if row.series.endswith(suffix)]


def plot_contest(panels: Mapping[str, dict[str, Any]], measured: Measured, figure: Figure) -> None:
    """Draw a panel with these labels for each condition, and one for the numbers that the models store."""
    figure.set_size_inches(12, 4.8)
    *axes, last = figure.subplots(1, len(panels) + 1, width_ratios=[*[3] * len(panels), 2])
    for axis, (condition, labels) in zip(axes, panels.items(), strict=True):
        curves(axis, under(measured.rows, condition), **labels)
    _draw_numbers(last, under(measured.rows, NUMBERS))
    # Several curves lie at a perfect score, so their markers nest, and the one legend stands outside.
    for axis in axes:
        for line, size in zip(axis.lines, _MARKER_SIZES, strict=True):
            line.set_markersize(size)
        axis.legend().remove()
        if axis.get_yscale() == "linear":
            axis.set_ylim(-0.05, 1.05)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9)


def _draw_numbers(axis: Axes, rows: Sequence[Row]) -> None:
    size = max(row.x for row in rows)
    counts = [means(rows, model)[size] for model in KEYS]
    bars = axis.barh(list(KEYS), counts, color=[MODEL_COLOURS[model] for model in KEYS])
    axis.bar_label(bars, [f"{count:,.0f}" for count in counts], padding=3, fontsize=8)
    axis.set(xlabel=f"{NUMBERS}, for N = {size:g}", xlim=(0, 1.5 * max(counts)), xticks=[])
    axis.invert_yaxis()
    axis.spines[["top", "right", "bottom"]].set_visible(False)


def from_last(rows: Sequence[Row]) -> list[Row]:
    """Keep the rows at the greatest x."""
    last = max(row.x for row in rows)
    return [row for row in rows if row.x == last]


def reaches(text: str, rows: Sequence[Row], models: Iterable[str], least: float) -> Claim:
    """Judge the claim that each of these models' mean is at least `least`, at every x."""
    lines = {model: means(rows, model) for model in models}
    holds = all(line and min(line.values()) >= least for line in lines.values())
    return Claim(text, holds, "; ".join(f"{model}: {_spell(line)}" for model, line in lines.items()))


def leads(text: str, rows: Sequence[Row], model: str, rivals: Iterable[str], margin: float = 0) -> Claim:
    """Judge the claim that a model's mean is at least `margin` above each rival's, at every x.

    A margin below 0 lets it trail.
    """
    own, others = means(rows, model), {rival: means(rows, rival) for rival in rivals}
    holds = bool(own) and all(own[x] >= other[x] + margin for other in others.values() for x in own)
    return Claim(text, holds, "; ".join(f"{name}: {_spell(line)}" for name, line in {model: own, **others}.items()))


def _spell(line: dict[float, float]) -> str:
    """Format a curve as text, with large counts in full and not by an exponent."""
    if max(line.values(), default=0) < 1000:
        return spell(line)
    return ", ".join(f"{y:,.0f} at {x:g}" for x, y in line.items())
