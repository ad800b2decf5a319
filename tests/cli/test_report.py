import csv
import json
import statistics
from pathlib import Path

import pytest
import yaml

from tpc_lightning.experiments.report import plots

HOSTILE = "=<b>_a|b_ & 100% $x^{ \\end"


def write_run(folder, seed, hidden, path, error):
    (folder := Path(folder)).mkdir(parents=True)
    memory = {"class_path": "tpc_lightning.models.tpc.TPC", "init_args": {"hidden": hidden}}
    config = {"seed_everything": seed, "model": {"memory": memory, "lr": 0.5}, "data": {"init_args": {"path": path}}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config | {"wandb": {"name": str(folder)}}))
    if error != "unfinished":
        (folder / "metrics.json").write_text(json.dumps({"epoch": 2, "val/mse_offline": error}))
        (folder / "metrics.csv").write_text(f"epoch,val/mse_offline\n1,9\n2,{error or 0}\n")


@pytest.mark.slow
@pytest.mark.plots
def test_seeds_are_summarized_in_numeric_order_and_text_stays_text(command):
    errors = {128: [1.0, 2.0, 6.0], 32: [0.0, 0.0, 0.0], 64: [None, 1.0, "unfinished"]}
    for width, own in errors.items():
        for seed, error in enumerate(own):
            write_run(f"runs/{width}-{seed}", seed, [width], HOSTILE if width == 32 else "a.csv", error)
    assert "report/index.html" in command("report", "runs", "runs/32-0").out
    rows = list(csv.DictReader(Path("report/table.csv").read_text().splitlines()))
    assert list(rows[0])[:3] == ["data.path", "model.memory.hidden", "runs"]
    assert [(row["model.memory.hidden"], row["runs"]) for row in rows] == [("[32]", "3"), ("[64]", "2"), ("[128]", "3")]
    assert (rows[0]["data.path"], rows[1]["val/mse_offline mean"]) == (f"'{HOSTILE}", "nan")
    assert [float(rows[2][f"val/mse_offline {part}"]) for part in ("mean", "sd")] == [3, statistics.stdev(errors[128])]
    page, markdown, latex = (
        Path("report", name).read_text("utf-8") for name in ("index.html", "table.md", "table.tex")
    )
    assert "<b>" not in page and "=&lt;b&gt;_a|b_ &amp;" in page and "not finished" in page and "3 ± 2.6" in page
    assert r"| =&lt;b&gt;\_a\|b\_ &amp; 100% \$x^{ \\end |" in markdown
    assert r"\_a\textbar{}b\_ \& 100\% \$x\textasciicircum \{ \textbackslash end & {[}32{]}" in latex
    assert all(Path("report", name).is_file() for name in ("curves.png", "settings.png"))


def test_two_settings_share_a_panel_in_numeric_order():
    points = [
        ({"hidden": [width], "rule": rule}, width**power)
        for width in (128, 32, 64)
        for rule, power in [("a", 1), ("b", -1)]
    ]
    [axis] = plots.draw_settings(points, ["rule", "hidden"], "error").axes
    assert [label.get_text() for label in axis.get_xticklabels()] == ["[32]", "[64]", "[128]"]
    assert [list(line.get_ydata()) for line in axis.lines[::2]] == [[32, 64, 128], [1 / 32, 1 / 64, 1 / 128]]


@pytest.mark.slow
def test_real_runs_have_their_recalls_side_by_side(command):
    for memory in ("TPC", "Hopfield"):
        command("fit", "--config=quickstart", "--data.length=3", f"--model.memory={memory}")
    command("report", *Path("runs").iterdir(), "--out=page")
    assert len(list(Path("page").glob("recall-*.png"))) == 2
    assert Path("page/table.md").read_text("utf-8").startswith("| model.memory |")


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["none"], "no folder"),
        (["empty"], "holds no run"),
        (["run", "--out=run"], "overwrite"),
        (["run", "--metric=x"], "choose one"),
    ],
)
def test_refusals(command, args, cause):
    Path("empty").mkdir()
    write_run("run", 0, [1], "a.csv", 1.0)
    assert cause in command("report", *args, status=2).err
