"""The table of means and deviations, in each format. Users' text stays text in all of them."""

import math
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from tpc_lightning.base.files import write_csv, write_text
from tpc_lightning.training.metric_names import BESIDE, is_built_in

from .finding import Group, spelled

_MAIN = re.compile(
    r"\w+/(mse_\w+|accuracy_offline|nmse_\d+|nll|bit_accuracy|bits_per_spike)(/dataloader_idx_\d+)?|seconds"
)
_SETS = ("val", "heldout", "best", "test", "forecast")
# Each kind of recall stands beside the baselines that see as much of the truth.
_GUESSES = [guess for mode, baselines in BESIDE.items() for guess in (mode, *baselines)]
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}  # fmt: skip

Cells = list[list[str]]


def metrics_of(groups: Sequence[Group]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for run in group.runs for name in run.metrics or ()))


def summary_cells(groups: Sequence[Group], first: str | None) -> Cells:
    """The headings, and a row a group, with the main metrics and the user's own. The set of `first` leads."""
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
    return [[*groups[0].settings, "runs", *metrics], *rows]


def write_tables(folder: Path, groups: Sequence[Group], cells: Cells) -> None:
    """The CSV file has every metric, unrounded."""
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
    write_text(folder / "table.md", as_markdown(cells))
    write_text(folder / "table.tex", as_latex(cells))


def as_html(cells: Cells) -> str:
    rows = ("".join(f"<t{'d' if at else 'h'}>{escape(cell)}" for cell in row) for at, row in enumerate(cells))
    return "<div class=wide><table>" + "".join(f"\n<tr>{row}" for row in rows) + "\n</table></div>"


def as_markdown(cells: Cells) -> str:
    def plain(cell: str) -> str:
        return escape(re.sub(r"([\\`*_\[\]|~$])", r"\\\1", " ".join(cell.split())), quote=False)

    header, *rows = ("| " + " | ".join(map(plain, row)) + " |\n" for row in cells)
    return header + "|---" * len(cells[0]) + "|\n" + "".join(rows)


def as_latex(cells: Cells) -> str:
    header, *rows = (
        " & ".join("".join(_LATEX.get(mark, mark) for mark in " ".join(cell.split())) for cell in row) + " \\\\\n"
        for row in cells
    )
    body = "\\hline\n".join(["", header, "".join(rows), ""])
    return f"\\begin{{tabular}}{{{'l' * len(cells[0])}}}\n{body}\\end{{tabular}}\n"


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
    """It says so if only some of a row's runs have the metric."""
    if summary is None:
        return ""
    mean, deviation = summary
    text = "overflowed" if math.isnan(mean) else f"{mean:.3g}" + ("" if deviation is None else f" ± {deviation:.2g}")
    return text + f" ({having} of {runs})" * (having < runs)
