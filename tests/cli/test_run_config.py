"""A run as a function of its config."""

import json

import pytest

from tests.runs import assert_same_weights, last_checkpoint
from tpc_lightning.cli.configs import CommandLineConfig, config_layer
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import find_config, read_yaml
from tpc_lightning.runs.run import run

QUICK = ["--config", "quickstart"]
STOPPING = [*QUICK, "--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=val/mse_offline"]


@pytest.mark.slow
def test_python_and_the_command_line_make_the_same_run(command):
    settings = {"model.repeats": 1, "trainer.max_epochs": 2, "trainer.default_root_dir": "python"}
    first = run("fit", RunConfig(read_yaml(find_config("quickstart")), settings))
    resumed = run("fit", RunConfig({"ckpt_path": str(last_checkpoint("python")), "trainer": {"max_epochs": 3}}))
    command("fit", *QUICK, "--model.repeats=1", "--trainer.max_epochs=3")
    assert (resumed.folder, resumed.metrics["epoch"]) == (first.folder.absolute(), 3)
    assert_same_weights(last_checkpoint("python"), last_checkpoint())


@pytest.mark.parametrize(
    ("args", "values"),
    [
        ([*QUICK, "--config", '{trainer: {max_epochs: "${data.init_args.length}"}}'], {"data.length": 5}),
        (QUICK, {"model.memory.beta": 3, "model.memory": "Hopfield", "data.root": None}),
        (QUICK, {"data.size": 7, "data.class_path": "MovingBarDataModule", "model.memory.init_args.hidden": [3]}),
        ([*QUICK, "--model.rule=examples.decay_rule.DecayingHebbian"], {"model.rule.decay": 0.1}),
        (STOPPING, {"trainer.callbacks.patience": 7}),
        (STOPPING, {"trainer.callbacks.init_args.patience": 7}),
        (QUICK, {"wandb.name": 123, "model.lr": 1}),
        ([], {"model.memory": "TPC", "data": "MovingBarDataModule"}),
    ],
)
@pytest.mark.slow
def test_values_laid_on_a_config_mean_what_they_do_as_arguments(args, values):
    expected = CommandLineConfig("fit", [*args, "--config", json.dumps(values)]).record()
    assert RunConfig(config_layer(args), values).record() == expected


def test_a_config_that_is_named_in_a_layer_keeps_its_references():
    record = RunConfig({"config": "copy", "trainer.max_epochs": 9}).record()
    assert record["lr_scheduler"]["init_args"]["T_max"] == 9
    assert record == CommandLineConfig("fit", ["--config=copy", "--trainer.max_epochs=9"]).record()
