"""The report's folder: a page, its pictures, and its table in other formats."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import replacing, write_text
from tpc_lightning.base.folders import check_replaceable, text_of
from tpc_lightning.experiments.pages import render
from tpc_lightning.plots.writing import write_image

from .finding import ABSENT, Group, Run, find_runs, grouped, is_seed, spelled
from .joining import joined
from .plots import draw_curves, draw_settings, of_each_loader
from .tables import metrics_of, summary_table, write_tables

_TITLE = "Runs of tpc_lightning"
_MOST_RECALLS = 48
_FILES = ["table.csv", "table.md", "table.tex", "settings.png", "curves.png"]
_FILES += [f"recall-{at}.png" for at in range(_MOST_RECALLS)]
_USUAL_METRICS = ("heldout/nmse_1", "forecast/nmse_1", "heldout/mse_online", "val/mse_offline", "test/mse_offline")


def write_report(paths: Sequence[Path], out: Path, metric: str | None = None) -> Path:
    """Write a report, and return its page. `metric` is drawn against the settings, by default a main error."""
    runs = joined(found := find_runs(paths))
    if not (groups := grouped(runs)):
        raise InputError(f"No run in {', '.join(map(str, paths))} has finished; resume one with fit --ckpt_path.")
    known = metrics_of(groups)
    if metric is not None and metric not in known:
        raise InputError(f"No run has the metric {metric}; choose one of {', '.join(known)}.")
    metric = metric or next((name for usual in _USUAL_METRICS for name in of_each_loader(usual, known)), None)
    page = out / "index.html"
    if (out / "config.yaml").exists():
        raise InputError(f"{out} holds other results, which a report would overwrite; choose another --out.")
    _claim(page)
    write_tables(out, groups, summary := summary_table(groups, metric))
    text = render(
        "runs", title=_TITLE, runs=len(runs), summary=summary, plots=_plots(out, groups, metric),
        recalls=_recalls(out, groups), shown=_MOST_RECALLS * (len(groups) > _MOST_RECALLS),
        listed=_run_table(found, groups),
    )  # fmt: skip
    for name in _FILES:  # an earlier report's picture that this one does not name would count as the user's
        if f'"{name}"' not in text:
            (out / name).unlink(missing_ok=True)
    write_text(page, text)
    return page


def _claim(page: Path) -> None:
    """Claim the report's files, and refuse any that an earlier report's page does not name.

    The claim is a first page that names all the files that may be written.
    """
    before = text_of(page)
    check_replaceable(
        page.parent,
        [page.name, *_FILES],
        lambda path: f"<title>{_TITLE}</title>" in before and (path == page or f'"{path.name}"' in before),
    )
    write_text(page, render("runs", title=_TITLE, unwritten=_FILES))


def _plots(out: Path, groups: Sequence[Group], metric: str | None) -> dict[str, str]:
    """Draw the plots that there is data for, and return their headings by their files."""
    scores = ((group.settings, (run.metrics or {}).get(metric or "")) for group in groups for run in group.runs)
    points = [(settings, score) for settings, score in scores if score is not None and math.isfinite(score)]
    pictures = {
        ("settings", "By setting"): draw_settings(points, list(groups[0].settings), str(metric))
        if points and groups[0].settings
        else None,
        ("curves", "Curves"): draw_curves(groups),
    }
    for (name, _), picture in pictures.items():
        if picture is not None:
            write_image(out / f"{name}.png", picture)
    return {f"{name}.png": title for (name, title), picture in pictures.items() if picture is not None}


def _recalls(out: Path, groups: Sequence[Group]) -> dict[str, str]:
    """Copy each group's last recall sheet, so that the folder can be shared alone. Returns the labels by the files."""
    figures = {}
    for at, group in enumerate(groups[:_MOST_RECALLS]):
        sheets = (sorted(run.folder.glob("recall/*-epoch-*.png")) for run in group.runs)
        if sheet := next((found[-1] for found in sheets if found), None):
            with replacing(out / (name := f"recall-{at}.png")) as partial:
                partial.write_bytes(sheet.read_bytes())
            figures[name] = group.label
    return figures


def _run_table(runs: Sequence[Run], groups: Sequence[Group]) -> pd.DataFrame:
    seeds = [
        name for name in runs[0].settings if is_seed(name) and any(run.settings.get(name) is not None for run in runs)
    ]
    names = [*groups[0].settings, *seeds]
    rows = (
        [
            str(run.folder),
            ("evaluation" if run.evaluation else "finished") if run.metrics else "not finished",
            *(spelled(run.settings.get(name, ABSENT)) for name in names),
        ]
        for run in runs
    )
    return pd.DataFrame(rows, columns=["folder", "status", *names])
