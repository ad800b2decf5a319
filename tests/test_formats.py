"""Stored files whose defaults have changed since go on with their own settings."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import tpc_lightning as tpc
from tests.sweeps.sweeping import results
from tpc_lightning.experiments.sweeps.pinning import pin_configs, with_own_configs
from tpc_lightning.results.migrations import _with_one_adam
from tpc_lightning.runs import config_files
from tpc_lightning.runs.config import RunConfig

FORMATS = Path(__file__).parent / "formats"
RECALLS = json.loads((FORMATS / "v3" / "memories" / "recalls.json").read_text())


@pytest.mark.parametrize(("name", "error"), [("kalman", 0.6359365576437194), ("poisson", 0.7024605201532652)])
def test_a_memory_that_was_stored_with_no_range_recalls_as_it_did(name, error):
    frames = (torch.arange(12.0)[:, None] * torch.tensor([1, 2]) % 3).double()
    assert tpc.recall(tpc.load(FORMATS / "v2" / f"{name}.ckpt"), frames).mse == pytest.approx(error, abs=1e-12)


def test_stored_differences_go_on_along_their_line():
    line, memory = torch.arange(40.0).double()[:, None], tpc.load(FORMATS / "v3" / "differences.ckpt")
    torch.testing.assert_close(tpc.recall(memory, line, cue_frames=30).frames, line)


@pytest.mark.slow
def test_a_sweep_of_format_2_keeps_the_config_that_was_shipped_then(command):
    shutil.copytree(FORMATS / "v2" / "binary_sweep", "out")
    Path("sweep.yaml").write_text(Path("out/sweep.yaml").read_text().replace("[1]", "[1, 2]"))
    command("sweep", "sweep.yaml", "--out=out")
    assert [row["passes"] for row in results()] == ["10000"] * 2  # today's binary goes on to 100,000


def test_earlier_settings_neither_follow_the_data_nor_give_way():
    shutil.copytree(FORMATS / "v2" / "sweep", "out")
    with with_own_configs(Path("out")):
        model = RunConfig({"config": "series_lateral", "model.memory": "EchoState"}).record()["model"]
    assert (model["ridge"], model["differences"], model["rule"]["readout"]) == (1e-4, None, "lateral")


def test_a_new_sweep_outlasts_a_change_of_a_shipped_config(monkeypatch):
    pin_configs(Path("out"))
    Path("later").mkdir()
    Path("later/binary.yaml").write_text("{}")
    monkeypatch.setattr(config_files, "SHIPPED", Path("later"))
    with with_own_configs(Path("out")):
        assert RunConfig({"config": "binary"}).record()["model"]["converge"]
        assert not RunConfig({"config": "later/binary.yaml", "model.repeats": 5}).record()["model"]["converge"]


@pytest.mark.parametrize("name", RECALLS)
def test_each_stored_memory_recalls_and_learns_on_as_it_did(name):
    frames, stored = torch.eye(3).double()[[0, 1, 2, 1, 0, 0, 2]], RECALLS[name]
    memory = tpc.load(FORMATS / "v3" / "memories" / f"{name}.ckpt")
    before = tpc.recall(memory, frames, "online").frames
    # The first frame stays, as the sign of a new cue's direction depends on the processor.
    tpc.memorize(memory, frames[[0, 2, 2, 1, 0, 1]], 2, **stored["learning"])
    for got, wanted in (before, "online"), (tpc.recall(memory, frames, "online").frames, "after_more"):
        torch.testing.assert_close(got, torch.tensor(stored[wanted], dtype=torch.float64), atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("key", "stored", "now"),
    [
        ("model.memory.init_args.recurrence", "memory.parts.leaks.Diagonal", "layers.leaky.Diagonal"),
        ("model.memory.init_args.activation", "memory.activations.Linear", "layers.activations.Linear"),
        ("model.memory.init_args.decoder", "memory.parts.decoders.Linear", "layers.decoders.Linear"),
        ("model.rule", "memory.rules.Hebbian", "core.rules.Hebbian"),
    ],
)
def test_a_stored_config_finds_the_classes_that_have_moved(key, stored, now):
    state = "model.memory.init_args.first_state"
    Path("old.yaml").write_text(f"{key}: {{class_path: tpc_lightning.{stored}}}\n{state}: zero")
    record = config_files.dotted(RunConfig({"config": "quickstart"}, config_files.read_config("old.yaml")).record())
    assert (record[f"{key}.class_path"], record[state]) == (f"tpc_lightning.{now}", "zeros")


def test_format_4_holds_layers():
    memory, frames = tpc.load(FORMATS / "v4" / "leaky.ckpt"), torch.eye(3).double()[[0, 1, 2, 1, 0, 0, 2]]
    wanted = torch.tensor(RECALLS["leaky"]["online"], dtype=torch.float64)
    torch.testing.assert_close(tpc.recall(memory, frames, "online").frames, wanted, atol=1e-9, rtol=0)


def test_format_4_holds_a_deep_network():
    frames = torch.eye(3).double()[[0, 1, 2, 1, 0, 0, 2]]
    assert tpc.recall(tpc.load(FORMATS / "v4" / "deep.ckpt"), frames, "online").mse == pytest.approx(
        0.22115884568561728, abs=1e-12
    )


@pytest.mark.parametrize("steps", [1, 9])
def test_of_two_stored_sets_of_adams_moments_that_of_more_steps_is_kept(steps):
    stored = {"adam": 5, "own DecayingAdam": steps}
    state = {f"state/{name}/{key}": count for name, count in stored.items() for key in ("number/steps", "tensor/mean")}
    assert _with_one_adam(state) == dict.fromkeys(["state/adam/number/steps", "state/adam/tensor/mean"], max(steps, 5))


def test_format_4_holds_a_map():
    memory, views = tpc.load(FORMATS / "v4" / "map.ckpt"), torch.eye(3)[[0, 1, 2, 1] * 3]
    assert len(memory.graph()) == 4 and tpc.recall(memory, views, cue_frames=2, snap="argmax").mse == 0
