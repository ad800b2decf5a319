"""`compare`, and what the memories beyond the paper are for."""

import csv
from pathlib import Path

import pytest
import yaml

import tpc_lightning as tpc
from tests.runs import wandb_records
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.runs.config_files import SHIPPED, read_yaml


@pytest.mark.plots
def test_compare_measures_every_memory_on_the_configs_sequences(command):
    memories = read_yaml(SHIPPED / "compare" / "memories.yaml")
    for spec in memories.values():
        if isinstance(spec.get("arguments", {}).get("hidden"), list):
            spec["memorize"]["epochs"] = 1
    Path("short.yaml").write_text(yaml.safe_dump(memories, sort_keys=False))
    printed = command(
        "compare", "--config", "quickstart", "--data.length", 5, "--memories", "short.yaml", "--out", "out"
    )
    rows = {row["memory"]: row for row in csv.DictReader(Path("out/compare.csv").read_text().splitlines())}
    digits = MNISTDataModule(None, length=5, seed=1).stored
    assert list(rows) == list(memories)
    assert all(name in printed.out for name in rows)
    assert float(rows["copy the last frame"]["mse_online"]) == pytest.approx(float(digits.diff(dim=1).square().mean()))
    assert (rows["nearest neighbour"]["mse_noisy"], rows["nearest neighbour"]["numbers_stored"]) == (
        "0.0",
        str(2 * 4 * 784),
    )
    assert float(rows["tPC exact, completing"]["mse_masked"]) < 1e-9 < float(rows["tPC exact"]["mse_masked"])
    assert max(float(rows[name]["mse_offline"]) for name in ("tPC 2-layer", "reservoir")) < 1e-7
    [logged] = [record["history"]["item"] for record in wandb_records("out") if record["type"] == "history"]
    assert logged["table.nrows"] == len(rows)
    assert {logged[f"{name}._type"] for name in ("figure", "noisy", "masked")} == {"image-file"}
    assert len({path.read_bytes() for path in Path("out").glob("compare*.png")}) == 3


@pytest.mark.slow
def test_seeds_pick_other_sequences_and_are_averaged(command):
    Path("two.yaml").write_text(
        "copy: {class: CopyLast}\nslow: {class: Hopfield, most_frames: 4}\nwide: {class: Hopfield, most_values: 783}"
    )
    printed = command(
        "compare",
        "--config=quickstart",
        "--data.length=5",
        "--memories=two.yaml",
        "--seeds=3",
        "--workers=2",
        "--out=o",
    )
    errors = [float(MNISTDataModule(None, length=5, seed=at).stored.diff(dim=1).square().mean()) for at in (1, 2, 3)]
    each, [mean] = (
        list(csv.DictReader(Path("o", name).read_text().splitlines())) for name in ("by_seed.csv", "compare.csv")
    )
    assert [float(row["mse_online"]) for row in each] == pytest.approx(errors)
    assert float(mean["mse_online"]) == pytest.approx(sum(errors) / 3)
    assert "slow is left out" in printed.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "context", "noise"), [({"length": 2048}, 1, 0.3), ({"length": 1024, "repeated": 0.2}, 8, 0)]
)
def test_whitened_softmax_holds_what_mcahn_does_not(shared, data, context, noise):
    digits = MNISTDataModule(shared / "data", seed=0, **data).stored
    errors = []
    for options in ({}, {"similarity": "cosine", "whitening": 30, "beta": 200, "context": context}):
        memory = tpc.Hopfield((1, 28, 28), **options)
        tpc.memorize(memory, digits)
        errors.append(tpc.recall(memory, digits, noise=noise).mse)
    assert errors[1] < 1e-4 < 0.05 < errors[0]
