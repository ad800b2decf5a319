"""The table of means and deviations, in each format. Users' text stays text in all of them."""

import math
import re
import sys
from collections.abc import Sequence
from html import escape
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from tpc_lightning.base.files import write_csv, write_text
from tpc_lightning.training.metric_names import BESIDE, is_built_in

from .finding import Group, spelled

_MAIN = re.compile(
    r"\w+/(mse_\w+|accuracy_offline|nmse_\d+|nll|bit_accuracy|bits_per_spike)(/dataloader_idx_\d+)?|seconds"
)
_SETS = ("val", "heldout", "best", "test", "forecast")
# Each kind of recall stands beside the baselines that see as much of the truth.
_GUESSES = [guess for mode, baselines in BESIDE.items() for guess in (mode, *baselines)]
# pandas escapes the other marks. These would be misprinted, or be taken for options at the start of a row.
_LATEX = str.maketrans(
    {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$"}
)


def metrics_of(groups: Sequence[Group]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for run in group.runs for name in run.metrics or ()))


def summary_table(groups: Sequence[Group], first: str | None) -> pd.DataFrame:
    """Make a row of text for each group, with the main metrics and the user's own. The set of `first` leads."""
    shown = (name for name in metrics_of(groups) if _MAIN.fullmatch(name) or name == first or not is_built_in(name))
    metrics = sorted(shown, key=lambda name: _place(name, first))
    rows = [
        [
            *map(spelled, group.settings.values()),
            str(len(group.runs)),
            *(_cell(group.summary(name), group.count(name), len(group.runs)) for name in metrics),
        ]
        for group in groups
    ]
    headings = [" ".join(name.split()) for name in [*groups[0].settings, "runs", *metrics]]
    return pd.DataFrame(rows, columns=headings).map(lambda cell: " ".join(cell.split()))


def write_tables(folder: Path, groups: Sequence[Group], table: pd.DataFrame) -> None:
    """Write the table as Markdown and LaTeX, and every metric, unrounded, as CSV."""
    metrics = metrics_of(groups)
    header = [*groups[0].settings, "runs", *(f"{name} {part}" for name in metrics for part in ("mean", "sd"))]
    rows = (
        [
            *(value if isinstance(value, int | float) else spelled(value) for value in group.settings.values()),
            len(group.runs),
            *(part for name in metrics for part in group.summary(name) or (None, None)),
        ]
        for group in groups
    )
    write_csv(folder / "table.csv", header, rows)
    write_text(folder / "table.md", _as_markdown(table))
    write_text(folder / "table.tex", _as_latex(table))


def _as_markdown(table: pd.DataFrame) -> str:
    def plain(cell: str) -> Text:
        return Text(escape(re.sub(r"([\\`*_\[\]|~$])", r"\\\1", cell), quote=False))

    drawn = Table(*(Column(plain(name)) for name in table.columns), box=box.MARKDOWN)
    for row in table.to_numpy():
        drawn.add_row(*map(plain, row))
    Console(file=(text := StringIO()), width=sys.maxsize, color_system=None, force_jupyter=False).print(drawn)
    return text.getvalue().strip() + "\n"


def _as_latex(table: pd.DataFrame) -> str:
    escaped: dict[str, Any] = {"formatter": lambda cell: cell.translate(_LATEX), "escape": "latex"}
    rules = [{"selector": f"{place}rule", "props": ":hline;"} for place in ("top", "mid", "bottom")]
    return str(table.style.hide().format(**escaped).format_index(axis=1, **escaped).set_table_styles(rules).to_latex())


def _place(name: str, first: str | None) -> tuple[Any, ...]:
    split, measure, *loader = [*name.split("/"), ""]
    guess = measure.removeprefix("mse_")
    return (
        name == "seconds",
        split != (first or "").partition("/")[0],
        _SETS.index(split) if split in _SETS else len(_SETS),
        loader[:1] if split != "best" else [],
        _GUESSES.index(guess) if guess in _GUESSES else len(_GUESSES),
    )


def _cell(summary: tuple[float, float | None] | None, having: int, runs: int) -> str:
    """Format a mean and its deviation, with a note if only some of a row's runs have the metric."""
    if summary is None:
        return ""
    mean, deviation = summary
    text = "overflowed" if math.isnan(mean) else f"{mean:.3g}" + ("" if deviation is None else f" ± {deviation:.2g}")
    return text + f" ({having} of {runs})" * (having < runs)
