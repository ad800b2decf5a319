import csv
import json
from pathlib import Path

import pytest

from tests.runs import python, wandb_records
from tpc_lightning.experiments.paper.catalogue import EXPERIMENTS, protocols


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_runs_quickly_and_gives_no_verdict(name, command, root):
    command("reproduce", name, "--quick", "--root", root, "--out", "out")
    folder = Path("out", name)
    rows = list(csv.DictReader((folder / "data.csv").read_text().splitlines()))
    assert list(rows[0]) == ["series", "x", "y", "seed"]
    assert any("human" in row["series"] for row in rows) == name.startswith("fig5")
    assert {claim["holds"] for claim in json.loads((folder / "claims.json").read_text())} == {None}
    assert (folder / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert f'src="{name}/figure.png"' in Path("out/index.html").read_text()


def test_missing_data_skips_only_its_experiments_and_workers_keep_their_points(command):
    args = ("reproduce", "fig3a", "fig2a", "--quick", "--seeds", 2, "--no-download", "--out", "<out>")
    assert "fig3a skipped: MNIST is missing" in python("-m", "tpc_lightning", *args, "--workers", 2, status=1)
    table = Path("<out>/fig2a/data.csv").read_text()
    [logged] = [record["history"]["item"] for record in wandb_records("<out>/fig2a") if record["type"] == "history"]
    assert logged["table.nrows"] == len(table.splitlines()) - 1 == 16
    damaged, *kept = Path("<out>/.points").iterdir()
    damaged.write_bytes(b"")
    times = [path.stat().st_mtime_ns for path in kept]
    command(*args, status=1)
    assert Path("<out>/fig2a/data.csv").read_text() == table
    assert [path.stat().st_mtime_ns for path in kept] == times


def test_the_default_names_its_departures_and_full_has_none(command):
    assert not any(protocol.departures for protocol in protocols(list(EXPERIMENTS), "full", {}).values())
    default = protocols(list(EXPERIMENTS), "default", {})
    assert not any(default[name].departures for name in ("fig2a", "fig5a", "fig5b", "fig6a", "fig6c"))
    assert default["fig4"].departures["UCF101.data.resolution"] == 32
    assert "did you mean seeds" in command("reproduce", "fig2a", "--seed", 1, status=2).err
    assert "did you mean fig2" in command("reproduce", "fig2", status=2).err
    assert command("reproduce", "--list").out.count("\n") == 15
