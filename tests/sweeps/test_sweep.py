import math
import os
import signal
from pathlib import Path

import optuna
import psutil
import pytest
import wandb
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from tests.runs import assert_same_weights, finish, last_checkpoint, python, started, wait_for, wandb_records
from tests.sweeps.sweeping import COMMAND, SWEEP, results, write_sweep
from tpc_lightning.cli.configs import CommandLineConfig, config_layer
from tpc_lightning.experiments.sweeps import agents
from tpc_lightning.experiments.sweeps.ledger import Ledger
from tpc_lightning.experiments.sweeps.parameters import read_parameters
from tpc_lightning.experiments.sweeps.results import best_setting
from tpc_lightning.experiments.sweeps.spec import read_sweep
from tpc_lightning.experiments.sweeps.trials import Trial
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import SHIPPED, read_yaml


@pytest.mark.slow
def test_a_grid_of_12_on_2_workers_with_failures_and_a_second_call():
    write_sweep(
        {
            "model.lr": {"values": [1e-3, 1.0, 50]},
            "data.length": {"min": 3, "max": 4},
            "seed_everything": {"values": [1, 2]},
        },
        name="rates",
    )
    python(*SWEEP, "--workers", 2, "--trainer.max_epochs", 1)
    rows = results()
    assert len({(row["model.lr"], row["data.length"], row["seed_everything"]) for row in rows}) == len(rows) == 12
    for row in rows:
        failed = row["model.lr"] == "50"
        assert (row["status"], "lower lr" in row["error"], not row["val/mse_offline"]) == (
            "failed" if failed else "finished",
            failed,
            failed,
        )
    assert read_yaml(Path("out/best.yaml"))["model"]["lr"] == 1
    assert Path("out/results.png").is_file()
    [run] = [record["run"] for record in wandb_records("out/trial-0003") if record["type"] == "run"]
    assert (run["run_group"], run["config"]["update"]["seed"]) == ("rates", int(rows[3]["seed_everything"]))
    Path("out/results.csv").unlink()
    python(*SWEEP, "--trainer.max_epochs", 1)
    assert results() == rows
    assert len(list(Path("out").glob("trial-*/wandb/offline-run-*"))) == 12


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_a_stopped_sweep_goes_on(command):
    slow = [
        "--model.rule=adam",
        "--model.lr=1e-3",
        "--model.memory.hidden=[6]",
        "--data.length=4",
        "--trainer.max_epochs=400",
        "--trainer.check_val_every_n_epoch=400",
    ]
    write_sweep({"seed_everything": {"values": [1, 2]}}, command=[*COMMAND, *slow, "--checkpoint.every_n_epochs=10"])
    with started(*SWEEP) as process:
        wait_for(process, "out/trial-0000/checkpoints/last.ckpt")
        [worker] = [child for server in psutil.Process(process.pid).children() for child in server.children()]
        worker.kill()
        wait_for(process, "out/trial-0001/checkpoints/last.ckpt")
        process.terminate()
        finish(process, 128 + signal.SIGTERM)
    assert [row["status"] for row in results()] == ["finished", "killed"]
    python(*SWEEP)
    assert [row["status"] for row in results()] == ["finished", "finished"]
    for number in (0, 1):
        command(
            "fit",
            "--config=quickstart",
            *slow,
            f"--seed_everything={number + 1}",
            f"--trainer.default_root_dir=whole{number}",
        )
        assert_same_weights(f"out/trial-000{number}/checkpoints/last.ckpt", last_checkpoint(f"whole{number}"))


def test_a_bayesian_search_closes_in_and_stops_at_its_cap():
    sweep = read_sweep(
        write_sweep(
            {"x": {"min": 0.0, "max": 1.0}}, method="bayes", run_cap=60, metric={"name": "seconds", "goal": "maximize"}
        )
    )
    ledgers = [Ledger(Path("out"), sweep) for _ in range(2)]
    for seed, ledger in enumerate(ledgers):
        ledger.study.sampler._rng.rng.seed(seed)
        ledger.study.sampler._random_sampler._rng.rng.seed(seed)
    while trials := [(ledger, trial) for ledger in ledgers if (trial := ledger.claim("call"))]:
        for ledger, trial in trials:
            ledger.record(trial, {"seconds": -abs(trial.values["x"] - 0.8)})
    draws = [trial.values["x"] for trial in ledgers[0].trials()]
    assert len(draws) == 60
    assert sum(abs(x - 0.8) < 0.1 for x in draws[20:]) > 16


@pytest.mark.parametrize(
    ("spec", "low", "median", "high"),
    [
        ({"min": 1, "max": 5}, 1, 3, 5),
        ({"distribution": "q_uniform", "min": 20, "max": 100, "q": 20}, 20, 60, 100),
        ({"distribution": "log_uniform_values", "min": 0.01, "max": 100}, 0.01, 1, 100),
        ({"distribution": "log_uniform", "min": 0, "max": 2}, 1, math.e, math.e**2),
        ({"distribution": "inv_log_uniform", "min": 0, "max": 2}, math.e**-2, 1 / math.e, 1),
        ({"distribution": "normal", "mu": 5, "sigma": 0.1}, 4.4, 5, 5.6),
        ({"values": [1, 2, 9], "probabilities": [0.1, 0.1, 0.8]}, 1, 9, 9),
    ],
)
def test_distributions(spec, low, median, high):
    [parameter], study = read_parameters({"x": spec}), optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    draws = sorted(parameter.draw(study.ask()) for _ in range(401))
    assert low <= draws[0] < draws[-1] <= high
    assert draws[200] == pytest.approx(median, rel=0.3)


def test_the_best_setting_is_the_best_mean_over_seeds():
    scores = {(1, 0): 0.0, (1, 1): 9.0, (2, 0): 2.0, (2, 1): 3.0, (3, 0): 1.0, (3, 1): None}
    trials = [
        Trial(0, {"x": x, "seed_everything": seed}, Path(), metrics={"val/mse_offline": y})
        for (x, seed), y in scores.items()
    ]
    assert best_setting(read_sweep(write_sweep({"x": {"value": 1}})), trials)[:2] == ({"x": 2}, 2.5)


@pytest.mark.parametrize(
    ("parameters", "keys", "message"),
    [
        ({"data.lenght": {"values": [3]}}, {}, "no setting data.lenght"),
        ({"data.length": {"valus": [3]}}, {}, "'valus'"),
        ({"model.lr": {"min": 0.1, "max": 1.0}}, {}, "grid cannot cover the uniform parameter model.lr"),
        ({"model.lr": {"value": 1}}, {"early_terminate": {}}, "'early_terminate'"),
        ({"model.lr": {"value": 1}}, {"metric": {"name": "val/mse_ofline"}}, "did you mean val/mse_offline"),
        ({"model.lr": {"value": 1}}, {"command": [*COMMAND, "--model.lr", 2]}, "model.lr is both swept and given"),
        ({"model.lr": {"value": 1}}, {"command": None}, "needs a command"),
    ],
)
def test_mistakes_are_refused_by_name_before_any_trial(command, parameters, keys, message):
    assert message in command("sweep", write_sweep(parameters, **keys), "--out=out", "--wandb", status=2).err
    assert not Path("out").exists()


@pytest.mark.parametrize("path", sorted((SHIPPED / "sweeps").glob("*.yaml")), ids=lambda path: path.stem)
def test_fit_reads_what_wandbs_agent_makes_of_a_shipped_sweep(path):
    sweep, trial = read_sweep(path), optuna.create_study().ask()
    values = {parameter.name: parameter.draw(trial) for parameter in sweep.parameters}
    values |= {"wandb.group": None, "model.lr": 1e-5}
    [as_json] = create_sweep_command_args({"args": {name: {"value": value} for name, value in values.items()}})[
        "args_json"
    ]
    config = CommandLineConfig(
        "fit", [as_json if word == "${args_json}" else word for word in sweep.arguments]
    ).record()
    assert (config["wandb"]["group"], config["model"]["lr"]) == (None, 1e-5)
    assert config == RunConfig(config_layer(sweep.fixed_arguments), values).record()
    assert yaml.safe_load(path.read_text()) == sweep.file


@pytest.mark.slow
def test_wandb_registers_once_and_starts_an_agent_a_worker(command, monkeypatch):
    registered, launched, variables = [], [], []
    write_sweep({"data.length": {"values": [3]}}, project="p")
    assert "wandb login" in command("sweep", "sweep.yaml", "--wandb", status=2).err
    command("fit", "--config=quickstart", "--data.length=3", "--trainer.default_root_dir=out")
    monkeypatch.setenv("WANDB_MODE", "online")
    # As W&B's client does when it is asked for credentials.
    monkeypatch.setattr(agents, "logged_in", lambda: monkeypatch.setenv("WANDB_SERVICE", "ours") or True)
    monkeypatch.setattr(wandb, "sweep", lambda *args: registered.append(args) or "abc")
    agent = type("Agent", (), {"stdout": [], "wait": lambda self: 0})
    start = {
        "Popen": lambda args, env, **options: launched.append(args) or variables.append(env) or agent(),
        "PIPE": None,
        "STDOUT": None,
    }
    monkeypatch.setattr(agents, "subprocess", type("Module", (), start))
    for _ in range(2):
        command("sweep", "sweep.yaml", "--wandb", "--workers=2", "--out=out")
    assert [(file["command"][: len(COMMAND)], project) for file, _, project in registered] == [(COMMAND, "p")]
    assert [args[-2:] for args in launched] == [["--project=p", "abc"]] * 4
    assert "WANDB_SERVICE" in os.environ and "WANDB_SERVICE" not in variables[0]
    assert (variables[0]["WANDB_AGENT_DISABLE_FLAPPING"], variables[0]["WANDB_AGENT_MAX_INITIAL_FAILURES"]) == (
        "true",
        "2",
    )
    assert "in its arguments" in command("sweep", "sweep.yaml", "--wandb", "--out=out", "--model.lr=1", status=2).err
    write_sweep({"data.length": {"values": [3, 4]}}, project="p")
    assert "in its parameters" in command("sweep", "sweep.yaml", "--wandb", "--out=out", status=2).err
    assert [(row["data.length"], row["status"]) for row in results()] == [("3", "finished")]


def test_a_vast_grid_gives_its_first_points_at_once():
    parameters = {"seed_everything": {"min": 1, "max": 10**9}, "data.length": {"values": [3, 4, 3]}}
    ledger = Ledger(Path("out"), sweep := read_sweep(write_sweep(parameters, run_cap=3)))
    claimed = [ledger.claim("call") for _ in range(4)]
    assert sweep.total == 3 and claimed.pop() is None
    assert [(one.values["seed_everything"], one.values["data.length"]) for one in claimed] == [(1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize(
    "parameters", [{"trainer.devices": {"values": [1, 2]}}, {"trainer": {"value": {"num_nodes": 2}}}]
)
def test_a_sweep_over_devices_is_refused(command, parameters):
    assert "each trial runs on one device" in command("sweep", write_sweep(parameters), status=2).err
