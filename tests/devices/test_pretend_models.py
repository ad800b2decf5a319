"""Every command, for the models beyond the paper's, on a pretend CUDA GPU and a pretend Mac."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.runs import last_checkpoint
from tests.sweeps.sweeping import write_sweep
from tpc_lightning.experiments.sweeps import worker
from tpc_lightning.experiments.sweeps.ledger import Ledger
from tpc_lightning.experiments.sweeps.spec import read_sweep
from tpc_lightning.runs.config_files import find_config, read_yaml

pytestmark = pytest.mark.slow
KINDS = ("cuda", "mps")
SERIES = ["--data.path=series.npy", "--data.horizons=[2]", "--data.standardize=false", "--model.cue_frames=2"]
SCORES = ("val/", "test/", "forecast/")
TRACES = ["--config=series_traces", *SERIES]
RUNS = {
    "lateral": ["--config=series_lateral", *SERIES, "--model.memory.hidden=[4]"],
    "sparse": ["--config=files_one_shot", "--data.path=series.npy", "--data.test_path=other.npy"],
    "traces": [*TRACES, "--model.memory.hidden=[4]"],
    "bptt": [*TRACES, "--model.memory.hidden=[4]", "--model.credit=bptt"],
    "bernoulli": ["--config=series", *SERIES, "--model.memory.hidden=[4]", "--model.memory.likelihood=bernoulli"],
    "deep": [*TRACES, "--model.memory=DeepTPC", "--model.memory.width=4"],
    "gru": [*TRACES, "--model.memory=RNN", "--model.memory.hidden=4"],
    "reservoir": [*TRACES, "--model.memory=EchoState", "--model.memory.hidden=4"],
    "map": [
        *TRACES,
        "--model.memory=MapTPC",
        "--model.memory.hidden=3",
        "--model.memory.likelihood=gaussian",
        "--model.credit=auto",
    ],
    "kalman": [*TRACES, "--model.memory=Kalman", "--model.memory.hidden=2"],
}


def scores(parent):
    """Those of the last run in this folder."""
    last = max(Path(parent).glob("*/metrics.json"), key=lambda file: file.stat().st_mtime_ns)
    return {name: value for name, value in json.loads(last.read_text()).items() if name.startswith(SCORES)}


@pytest.mark.parametrize("run", RUNS)
def test_fit_resume_test_and_recall_give_the_cpus_result(pretended, command, run):
    for seed, name in enumerate(["series", "other"]):
        np.save(name, np.random.default_rng(seed).random((20, 3), "f4"))

    def results(folder):
        command("fit", *RUNS[run], "--trainer.max_epochs=1", f"--trainer.default_root_dir={folder}")
        command("fit", "--ckpt_path", last := last_checkpoint(folder), "--trainer.max_epochs=2")
        command("test", "--ckpt_path", last, f"--trainer.default_root_dir={folder}-test")
        command("recall", last, "series.npy", "--mode=online", f"--out={folder}.npy")
        return scores(folder) | scores(f"{folder}-test"), np.load(f"{folder}.npy")

    here = results("here")
    for kind in KINDS:
        with pretended(kind) as device:
            there = results(kind)
        assert (device.launches.total() > 20) != ((run, kind) == ("kalman", "mps"))  # a Mac's GPU has no float64
        assert there[0] == pytest.approx(here[0], rel=1e-3, abs=1e-6) and len(here[0]) > 10
        np.testing.assert_allclose(there[1], here[1], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweeps_worker_gives_the_cpus_results(pretended, kind):
    sweep = read_sweep(write_sweep({"data.length": {"values": [3, 4]}, "model.noise": {"value": 0.2}}))

    def results(folder):
        folder.mkdir()
        worker._take_trials(ledger := Ledger(folder, sweep), read_yaml(find_config("quickstart")), "call", "0")
        return [trial.metrics["val/mse_offline"] for trial in ledger.trials()]

    with pretended(kind) as device:
        there = results(Path("there"))
    assert device.launches.total() > 20 and len(there) == 2
    assert there == pytest.approx(results(Path("here")), rel=1e-3)
