"""A fit counts once in a report, however often it was evaluated."""

import csv
import json
import shutil
import statistics
from pathlib import Path

import pytest

from tests.runs import last_checkpoint, metrics
from tpc_lightning.cli.main import main


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """Three seeds, each validated and tested."""
    folder = tmp_path_factory.mktemp("evaluated")
    for seed in range(3):
        settings = ["--config=quickstart", "--data.length=3", "--trainer.max_epochs=1", f"--seed_everything={seed}"]
        assert main(["fit", *settings, f"--trainer.default_root_dir={folder}"]) == 0
    for path in list(folder.glob("*/checkpoints/last.ckpt")):
        assert [main([name, f"--ckpt_path={path}"]) for name in ("validate", "test")] == [0, 0]
    return folder


def table(command, *folders):
    command("report", *folders)
    return list(csv.DictReader(Path("report/table.csv").read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("state", ["as written", "copied", "moved", "of an earlier release", "without the fits"])
def test_three_seeds_are_three_runs(command, evaluated, state):
    folder = evaluated if state == "as written" else Path(shutil.copytree(evaluated, "runs"))
    for record in folder.glob("*/evaluation.json") if state in ("moved", "of an earlier release") else ():
        record.write_text(record.read_text().replace(evaluated.name, "gone"))
        if state != "moved":
            record.unlink()
    [row] = table(command, *(folder.glob("*-*-*-*-*") if state == "without the fits" else [folder]))
    assert row["runs"] == "3"
    for name, pattern in {"val/mse_copy": "*-validate-*", "test/mse_online": "*-test-*"}.items():
        values = [json.loads((one / "metrics.json").read_text())[name] for one in folder.glob(pattern)]
        assert float(row[f"{name} sd"]) == pytest.approx(statistics.stdev(values))


@pytest.mark.slow
def test_other_settings_make_a_row_of_their_own_and_another_seed_no_further_run(command, evaluated):
    path = min(evaluated.glob("*/checkpoints/last.ckpt"))
    for change in ("--model.noise=0.1", "--data.seed=9"):
        command("test", "--ckpt_path", path, change, "--trainer.default_root_dir=more")
    rows = table(command, evaluated, "more")
    assert [(row["model.noise"], row["runs"], bool(row["val/mse_copy mean"])) for row in rows] == [
        ("0.0", "3", True),
        ("0.1", "1", False),
    ]


@pytest.mark.slow
def test_tests_of_the_best_and_of_the_last_weights_get_a_row_each(command):
    settings = ("--data.length=3", "--trainer.max_epochs=10", "--model.repeats=1", "--monitor=val/mse_copy")
    command("fit", "--config=quickstart", *settings, "--test_after_fit=true")
    command("test", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=last")
    rows = {row["ckpt_path"]: float(row["test/mse_online mean"]) for row in table(command, "runs", "last")}
    assert rows == {"null": metrics()["test/mse_online"], "last.ckpt": metrics("last")["test/mse_online"]}
