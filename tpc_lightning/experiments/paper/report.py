"""Writing an experiment's folder of results, and the page that shows all experiments."""

import json
import textwrap
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import yaml
from matplotlib.figure import Figure

from tpc_lightning.base.files import replacing, write_csv, write_json, write_text
from tpc_lightning.base.folders import check_replaceable, text_of
from tpc_lightning.callbacks.tracking import log_report
from tpc_lightning.callbacks.wandb_session import WandbSettings
from tpc_lightning.experiments.pages import render
from tpc_lightning.results.run_files import read_record
from tpc_lightning.runs.config_files import dotted

from .catalogue import CATALOGUE, Protocol, group_of
from .experiment import Claim, Measured, Row

VERDICTS = {True: "holds", False: "fails", None: "no verdict"}
# The later experiments go beyond their papers, so `--full` shares only its size with them.
_WHOLE = {"paper": "the paper's protocol", "later": "the full size"}
_MOST_LISTED = 12  # more would bury a figure in its caption
_QUICK = "A quick run, which only shows that the code works."

_TITLE = "Sequential memory with temporal predictive coding, reproduced"
_FILES = ("figure.png", "figure.pdf", "data.csv", "settings.yaml", "run.json", "claims.json")


def write_results(
    folder: Path, name: str, protocol: Protocol, measured: Measured, seconds: float, quick: bool
) -> list[Claim]:
    experiment = CATALOGUE[name]
    claims = experiment.claims(measured.rows)
    if quick:
        claims = [claim._replace(holds=None) for claim in claims]
    # The caption counts the seeds that were run, which a model may have more of than the setting asks.
    departures = (
        "the number of seeds" if key.rpartition(".")[2] == "seeds" else f"{key} {value}"
        for key, value in protocol.departures.items()
    )
    listed = list(dict.fromkeys(departures))
    changed = ", ".join(listed) if len(listed) <= _MOST_LISTED else f"{len(listed)} settings, as settings.yaml shows"
    whole = _WHOLE[group_of(name)]
    note = f"Unlike {whole}: {changed}." if changed else f"{whole.capitalize()}."
    note = _QUICK if quick else note

    caption = f"{_seeds_and_spread(measured.rows, experiment.spread)}. {note}"
    # The curves also come alone, since pictures of a data set may not be yours to publish.
    for file, shown in {"figure.png": measured, "figure.pdf": measured, "curves.png": Measured(measured.rows)}.items():
        figure = Figure((6.5, 4.4), layout="constrained")
        experiment.plot(shown, figure)
        figure.suptitle(f"{name}: {experiment.title}")
        figure.supxlabel(
            textwrap.fill(caption, int(15 * figure.get_figwidth())), fontsize=8, color="0.3", parse_math=False
        )
        # Journals ask for TrueType fonts, and matplotlib's default is Type 3.
        with replacing(folder / file) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(partial, format=file.partition(".")[2], dpi=100 if file == "curves.png" else 150)

    used = ", ".join(f"{key} {value}" for key, value in dotted(protocol.settings).items())
    write_csv(folder / "data.csv", Row._fields, measured.rows)
    write_text(folder / "settings.yaml", yaml.safe_dump(protocol.settings, sort_keys=False, default_flow_style=None))
    write_json(
        folder / "run.json",
        {"note": note, "worker_seconds": seconds, "caption": f"{protocol.description} Settings: {used}. {caption}"},
    )
    write_json(folder / "claims.json", [claim._asdict() for claim in claims])
    rows = [row._asdict() for row in measured.rows]
    log_report(
        folder,
        WandbSettings(name=folder.name, group=group_of(name)),
        {"experiment": name, **protocol.settings},
        rows,
        folder / "figure.png",
    )
    return claims


def _seeds_and_spread(rows: list[Row], spread: str) -> str:
    runs = {(row.series.partition(",")[0], row.seed) for row in rows if row.seed is not None}
    counts = Counter(model for model, _ in runs)
    most = max(counts.values(), default=0)
    fewer = "".join(
        f", but {count} for {', '.join(sorted(model for model in counts if counts[model] == count))}"
        for count in sorted(set(counts.values()) - {most})
    )
    return f"{most} seeds{fewer}. {spread}" if most > 1 else "One seed, and so no spread"


def check_folders(out: Path, names: Iterable[str]) -> None:
    """Refuse to replace files that `reproduce` did not write. Its cache of points lies beside all that it has."""
    check_replaceable(out, ["index.html"], lambda page: f"<title>{_TITLE}</title>" in text_of(page))
    is_own = (out / ".points").is_dir() or (out / "index.html").is_file()
    check_replaceable(out, (f"{name}/{file}" for name in names for file in _FILES), lambda _: is_own)


def holds_real_result(folder: Path) -> bool:
    run = read_record(folder / "run.json", "note", mend=False)
    return run is not None and run["note"] != _QUICK


def write_index(out: Path, skipped: dict[str, str]) -> Path:
    """Write the page of every experiment that has results in `out`, whichever call left them."""
    shown: list[dict[str, Any]] = []
    for name, experiment in ((name + end, one) for name, one in CATALOGUE.items() for end in ("", "-authors")):
        entry = {"name": name, "heading": f"{name}: {experiment.title}"}
        if (out / name / "claims.json").is_file():
            claims, run = (json.loads((out / name / file).read_text("utf-8")) for file in ("claims.json", "run.json"))
            held = [claim["holds"] for claim in claims]
            tally = VERDICTS[None] if None in held else f"{sum(held)} of {len(held)} claims hold"
            shown.append(entry | {"tally": tally, "claims": claims, "caption": run.get("caption", run["note"])})
        elif name in skipped:
            shown.append(entry | {"tally": f"skipped. {skipped[name]}"})
    write_text(out / "index.html", render("experiments", title=_TITLE, experiments=shown, verdicts=VERDICTS))
    return out / "index.html"
