"""The report's folder: a page, its pictures, and its table in other formats."""

import json
import math
from collections.abc import Sequence
from html import escape
from pathlib import Path

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import replacing, write_text
from tpc_lightning.base.folders import check_replaceable, text_of
from tpc_lightning.plots.writing import write_image

from .finding import ABSENT, Group, Run, find_runs, grouped, is_seed, spelled
from .joining import joined
from .plots import draw_curves, draw_settings, of_each_loader
from .tables import as_html, metrics_of, summary_cells, write_tables

_TITLE = "<title>Runs of tpc_lightning</title>"
_PAGE = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{_TITLE}
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; max-width: 84rem; margin: 2rem auto; padding: 0 1rem }}
img {{ max-width: 100% }}
.wide {{ overflow-x: auto }}
table {{ border-collapse: collapse }}
td, th {{ border-top: 1px solid #ddd; padding: .3rem .7rem; text-align: left; white-space: nowrap }}
.beside {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1rem }}
figure {{ margin: 0 }} figcaption {{ overflow-wrap: anywhere }}
</style>
"""
_MOST_RECALLS = 48
_FILES = ["table.csv", "table.md", "table.tex", "settings.png", "curves.png"]
_FILES += [f"recall-{at}.png" for at in range(_MOST_RECALLS)]
_USUAL_METRICS = ("heldout/nmse_1", "forecast/nmse_1", "heldout/mse_online", "val/mse_offline", "test/mse_offline")


def write_report(paths: Sequence[Path], out: Path, metric: str | None = None) -> Path:
    """Returns the page. `metric` is drawn against the settings; by default one of the main errors."""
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
    write_tables(out, groups, cells := summary_cells(groups, metric))
    links = ", ".join(
        f'<a href="table.{suffix}">{name}</a>'
        for suffix, name in [("csv", "CSV"), ("md", "Markdown"), ("tex", "LaTeX")]
    )
    parts = [
        f"<h1>{len(runs)} run{'s' * (len(runs) > 1)}</h1>",
        "<p>Each row has the settings that differ, and the mean ± the standard deviation over the runs that share "
        "them, which differ at most in their seeds. A fit and its evaluations count as one run. "
        f"The table is also there as {links}.</p>",
        as_html(cells),
        *_plots(out, groups, metric),
        *_recalls(out, groups),
        "<h2>Runs</h2>",
        as_html(_run_cells(found, groups)),
    ]
    text = _PAGE + "\n".join(parts) + "\n</html>\n"
    for name in _FILES:  # an earlier report's picture that this one does not name would count as the user's
        if f'"{name}"' not in text:
            (out / name).unlink(missing_ok=True)
    write_text(page, text)
    return page


def _claim(page: Path) -> None:
    """A report's files are those that its page names. Until the page is whole, a first one names all that may be."""
    before = text_of(page)
    check_replaceable(
        page.parent,
        [page.name, *_FILES],
        lambda path: _TITLE in before and (path == page or f'"{path.name}"' in before),
    )
    write_text(page, _PAGE + f"<p>This report was cut short; run it again.</p>\n<!-- {json.dumps(_FILES)} -->\n")


def _plots(out: Path, groups: Sequence[Group], metric: str | None) -> list[str]:
    scores = ((group.settings, (run.metrics or {}).get(metric or "")) for group in groups for run in group.runs)
    points = [(settings, score) for settings, score in scores if score is not None and math.isfinite(score)]
    pictures = {
        ("settings", "By setting"): draw_settings(points, list(groups[0].settings), str(metric))
        if points and groups[0].settings
        else None,
        ("curves", "Curves"): draw_curves(groups),
    }
    parts = []
    for (name, title), picture in pictures.items():
        if picture is not None:
            write_image(out / f"{name}.png", picture)
            parts.append(f'<h2>{title}</h2>\n<img src="{name}.png" alt="{title}">')
    return parts


def _recalls(out: Path, groups: Sequence[Group]) -> list[str]:
    """The last sheet of each group's first run, copied so that the folder can be sent on alone."""
    figures = []
    for at, group in enumerate(groups[:_MOST_RECALLS]):
        sheets = (sorted(run.folder.glob("recall/*-epoch-*.png")) for run in group.runs)
        if sheet := next((found[-1] for found in sheets if found), None):
            with replacing(out / (name := f"recall-{at}.png")) as partial:
                partial.write_bytes(sheet.read_bytes())
            picture = f'<a href="{name}"><img src="{name}" alt="A recall"></a>'
            figures.append(f"<figure><figcaption>{escape(group.label)}</figcaption>{picture}</figure>")
    more = f" The first {_MOST_RECALLS} rows are shown." * (len(groups) > _MOST_RECALLS)
    opening = f"<h2>Recalls</h2>\n<p>The truth and its recalls, from one run of each row.{more}</p>"
    return [opening, "<div class=beside>", *figures, "</div>"] if figures else []


def _run_cells(runs: Sequence[Run], groups: Sequence[Group]) -> list[list[str]]:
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
    return [["folder", "status", *names], *rows]
