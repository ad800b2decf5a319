"""The config grid_cells, and the experiment that is built on it."""

import csv

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics
from tpc_lightning.datamodules import WalksDataModule
from tpc_lightning.experiments.paper.catalogue import protocols
from tpc_lightning.experiments.paper.later import fits, grid_cells
from tpc_lightning.runs.config_files import SHIPPED, read_yaml
from tpc_lightning.training.metric_names import higher_is_better

SMALL = {"data.cells": 32, "data.batches": 2, "data.batch_size": 8, "data.mapped_walks": 1200}
SMALL |= {"data.validation_sequences": 0, "data.test_sequences": 4, "trainer.max_epochs": 1}
FIT = ["fit", "--config=grid_cells", "--model.memory.hidden=[24]", *(f"--{key}={x}" for key, x in SMALL.items())]


@pytest.mark.slow
def test_the_scores_are_those_of_the_network_run_on_motion_alone(command):
    printed = command(*FIT, "--test_after_fit=true").out
    data, memory = WalksDataModule(cells=32, mapped_walks=1200, seed=1), tpc.load(last_checkpoint())
    places, (recurrent, readout) = data.walks_to_map("test"), memory.dense_weights()
    first = data.rates_at(places[:, :1]).expand(-1, 2, -1)
    states = [tpc.recall(memory, first, controls=torch.zeros(1200, 2, 2)).states[0][:, 0]]
    for move in places.diff(dim=1).unbind(1):
        states.append((torch.cat([states[-1], move / memory.control_scale], 1) @ recurrent.T).relu())
    reported = data.centres[(states[-1] @ readout.T).topk(3).indices].mean(1)
    scores = metrics()
    assert scores["test/position_error"] == pytest.approx(float((reported - places[:, -1]).norm(dim=1).mean()), 1e-3)
    assert scores["test/position_error_still"] == pytest.approx(0.19, abs=0.01)
    assert scores["heldout/position_error"] != scores["test/position_error"]

    folder = last_checkpoint().parents[1] / "grid_cells"
    in_bin = ((places[:, 1:] > torch.tensor([0.07, -0.21])) & (places[:, 1:] < torch.tensor([0.14, -0.14]))).all(-1)
    mean = torch.stack(states[1:], 1)[in_bin].mean(0)
    np.testing.assert_allclose(np.load(folder / "test.npy")[:, 11, 7], mean, rtol=1e-4, atol=1e-7)
    units = csv.DictReader((folder / "test.csv").read_text("utf-8-sig").splitlines())
    ranked = sorted(score for unit in units if not np.isnan(score := float(unit["grid_score"])))
    assert scores["test/grid_score"] == pytest.approx(ranked[-10])
    assert "by standing still" in printed and "grid_cells/test.png" in printed

    point = fits.fit("grid_cells", SMALL | {"model.memory.hidden": [24]}, 1)
    assert point.function(**point.arguments)["test/position_error"] == scores["test/position_error"]


@pytest.mark.slow
def test_the_grid_score_can_be_monitored_but_only_on_walks(command):
    command(*FIT, "--monitor=heldout/grid_score")
    assert metrics()["best/heldout/grid_score"] == metrics()["heldout/grid_score"]
    assert higher_is_better("heldout/grid_score") and not higher_is_better("val/grid_error")
    assert "only on walks" in command("fit", "--config=quickstart", "--monitor=heldout/grid_score", status=2).err


def test_the_experiments_default_is_the_config():
    settings = protocols(["grid_cells"], "default", {})["grid_cells"].settings
    model = read_yaml(SHIPPED / "grid_cells.yaml")["model"]
    network = model["memory"]["init_args"]
    assert model["lr"] == grid_cells._rates(settings["lr"]) and network["hidden"] == [settings["hidden"]]
    assert model["weight_decay"] == settings["weight_decay"]
    assert all(network[key] == settings[key] for key in ("inference_steps", "inference_rate"))
