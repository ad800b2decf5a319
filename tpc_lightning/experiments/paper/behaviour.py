"""Figure 5: serial recall of letter lists, beside people's."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from tpc_lightning.datamodules import LetterListsDataModule
from tpc_lightning.plots.lines import COLOURS
from tpc_lightning.results.recalls import recall

from .drawing import curves
from .experiment import (
    TPC2,
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    average,
    means,
    samples,
    spell,
    standard_error,
)
from .trials import memorized

HUMAN_SPAN = "human, Grenfell-Essam and Ward (2012), Exp. 2"
HUMAN_POSITIONS = "human, Farrell and Lewandowsky (2004), Exp. 2"


def recall_lists(length: int, lists: int, seeds: int, hidden: int, lr: float, epochs: int) -> dict[str, Any]:
    """Memorize and recall letter lists, and return the studied position of each letter that is recalled.

    Each list has a fresh network, and all run as one ensemble.
    """
    drawn: Any = [LetterListsDataModule(sequences=lists, length=length, seed=seed).stored for seed in range(seeds)]
    letters = torch.cat(drawn)[:, None]
    model = {
        "arguments": {"hidden": [hidden], "activation": "tanh"},
        "learning": {"rule": "hebbian", "lr": lr, "epochs": epochs},
    }
    recalled = recall(memorized(model, letters, length, members=len(letters)), letters, snap="argmax").frames.cpu()
    return {"studied": (recalled @ letters.mT).argmax(-1).view(seeds, lists, length)}


def _point(settings: Settings, length: int) -> Point:
    return Point(
        recall_lists,
        {"length": length} | {name: settings[name] for name in ("lists", "seeds", "hidden", "lr", "epochs")},
    )


def _human(name: str) -> list[list[float]]:
    return list(pd.read_csv(Path(__file__).with_name(name)).to_numpy(float).tolist())


def _measure_span(settings: Settings, run: Run) -> Measured:
    rows = []
    for length, result in run({length: _point(settings, length) for length in settings["lengths"]}).items():
        perfect = (result["studied"] == torch.arange(length)).all(-1).double().mean(-1)
        rows += [Row(TPC2, length, share, seed) for seed, share in enumerate(perfect.tolist())]
    return Measured(rows + [Row(HUMAN_SPAN, int(length), share, None) for length, share in _human("human_span.csv")])


def _plot_span(measured: Measured, figure: Figure) -> None:
    curves(
        figure.subplots(),
        measured.rows,
        xlabel="list length",
        ylabel="share of lists recalled perfectly",
        ylim=(-0.03, 1.2),
    )


def _span_claims(rows: list[Row]) -> list[Claim]:
    curve = means(rows, TPC2)
    shares = list(curve.values())
    drops = [before - after for before, after in pairwise(shares)]
    falls = shares[0] > 0.9 and shares[-1] < 0.5 and min(drops, default=0) > -0.05
    inside = falls and 0 < drops.index(max(drops)) < len(drops) - 1
    return [
        Claim("Perfect recall falls with length, from over 0.9 to under 0.5", falls, spell(curve)),
        Claim(
            "The fall is sigmoidal: steepest at neither end",
            inside,
            "drops of " + ", ".join(f"{drop:.2f}" for drop in drops),
        ),
    ]


def _measure_positions(settings: Settings, run: Run) -> Measured:
    length = settings["length"]
    studied = run({length: _point(settings, length)})[length]["studied"]
    rows = [
        Row(
            f"{TPC2}, studied at {source}",
            position,
            float((lists[:, position] == source).double().mean()),
            seed,
        )
        for seed, lists in enumerate(studied)
        for source in range(length)
        for position in range(1, length)
    ]
    human = _human("human_positions.csv")
    return Measured(
        rows + [Row(f"{HUMAN_POSITIONS}, studied at {source:g}", int(at), share, None) for at, source, share in human]
    )


def _plot_positions(measured: Measured, figure: Figure) -> None:
    figure.set_size_inches(11, 4.2)
    for axis, name in zip(figure.subplots(1, 2, sharey=True), (TPC2, HUMAN_POSITIONS), strict=True):
        sources = sorted({int(row.series.rpartition(" ")[2]) for row in measured.rows if row.series.startswith(name)})
        for at, source in enumerate(sources):
            values = samples(measured.rows, f"{name}, studied at {source}")
            places = [x + 0.85 * ((at + 0.5) / len(sources) - 0.5) for x in values]
            heights = [average(each) for each in values.values()]
            spreads = [standard_error(each) for each in values.values()]
            colour = COLOURS[(source - 1) % len(COLOURS)]
            axis.bar(
                places,
                heights,
                0.85 / len(sources),
                yerr=spreads if name == TPC2 else None,
                color=colour,
                label=str(source or "cue"),
            )
        axis.set(
            title=f"{name}\n{_neighbours(measured.rows, name)}",
            xlabel="position in the recall",
            ylabel="share of lists",
            ylim=(0, 1.15),
        )
        axis.legend(
            title="studied position",
            ncols=len(sources),
            frameon=False,
            fontsize=8,
            title_fontsize=8,
            columnspacing=0.8,
        )
        axis.spines[["top", "right"]].set_visible(False)


def _neighbours(rows: list[Row], name: str) -> str:
    """Describe how often an item comes one place too early, and one too late. The given cue does not count."""
    sources = ((int(row.series.rpartition(" ")[2]), row) for row in rows if row.series.startswith(name))
    own = [(source - row.x, row.y) for source, row in sources if source]
    early, late = (average(share for shift, share in own if shift == wanted) for wanted in (1, -1))
    return f"anticipations {early:.3f}, postponements {late:.3f}"


def _position_claims(rows: list[Row]) -> list[Claim]:
    ours = [(int(row.series.rpartition(" ")[2]), row) for row in rows if row.series.startswith(TPC2)]
    correct = samples([row._replace(series="") for source, row in ours if source == row.x], "")
    first, *middle, last = correct.values()

    def advantage(end: list[float]) -> tuple[float, float]:
        """Return an end position's mean advantage over the middle ones, and its standard error over seeds."""
        gains = [value - average(others) for value, *others in zip(end, *middle, strict=True)]
        return average(gains), standard_error(gains)

    (primacy, primacy_error), (recency, recency_error) = advantage(first), advantage(last)
    near = average(row.y for source, row in ours if abs(source - row.x) == 1)
    apart = f"{_neighbours(rows, TPC2)}; in people, {_neighbours(rows, HUMAN_POSITIONS)}"
    far = average(row.y for source, row in ours if abs(source - row.x) > 1)
    return [
        Claim(
            "Primacy: the first position beats the middle by two standard errors",
            primacy > 2 * primacy_error,
            f"{primacy:+.3f} ± {primacy_error:.3f}",
        ),
        Claim(
            "Recency: so does the last, but by less",
            2 * recency_error < recency < primacy,
            f"{recency:+.3f} ± {recency_error:.3f}",
        ),
        Claim(
            "Errors favour neighbours",
            near > far,
            f"{near:.3f} for a neighbour, {far:.3f} for any other. Apart: {apart}",
        ),
    ]


FIG5A = Experiment("Memory span", _measure_span, _plot_span, _span_claims)
FIG5B = Experiment(
    "Serial position", _measure_positions, _plot_positions, _position_claims, "Bars are means, with one standard error"
)
