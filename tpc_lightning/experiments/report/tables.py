"""The table of means and deviations, in each format. Users' text stays text in all of them."""

import math
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path

from tpc_lightning.base.files import write_csv, write_text

from .finding import Group, spelled

_MAIN = re.compile(r"(val|test)/(mse_\w+|accuracy_offline)|forecast/nmse_\d+|seconds")
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}  # fmt: skip

Cells = list[list[str]]


def metrics_of(groups: Sequence[Group]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for run in group.runs for name in run.metrics or ()))


def summary_cells(groups: Sequence[Group], first: str | None) -> Cells:
    """The headings, and a row a group, with the main metrics; `first` leads those."""
    metrics = sorted(
        (name for name in metrics_of(groups) if _MAIN.fullmatch(name) or name == first),
        key=lambda name: (name != first, name == "seconds"),
    )
    rows = [
        [
            *map(spelled, group.settings.values()),
            str(len(group.runs)),
            *(_cell(group.summary(name)) for name in metrics),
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


def _cell(summary: tuple[float, float | None] | None) -> str:
    if summary is None:
        return ""
    mean, deviation = summary
    return "overflowed" if math.isnan(mean) else f"{mean:.3g}" + ("" if deviation is None else f" ± {deviation:.2g}")
