"""Workers on several GPUs, of which some fail."""

import csv
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml

from tests.runs import python
from tpc_lightning.base.memory_limit import NoRoom
from tpc_lightning.experiments.sweeps.faults import BROKEN, FULL, gpu_fault

# Only the process that hands out the GPUs counts three. Its workers learn on the CPU.
THREE_GPUS = """
import os, pathlib, sys, time, torch, tpc_lightning as tpc
from tpc_lightning.cli.main import main

FAULTS = {"1": RuntimeError("CUDA error: an illegal memory access"), "2": torch.OutOfMemoryError("CUDA out of memory")}

class Faulty(tpc.Rule):
    def update(self, error, activity, weights, *, lr, state):
        gpu = os.environ["CUDA_VISIBLE_DEVICES"]
        pathlib.Path(f"gpu-{gpu}").touch()
        while len(list(pathlib.Path().glob("gpu-*"))) < 3:
            time.sleep(0.05)
        if gpu in FAULTS:
            raise FAULTS[gpu]
        return lr * error.mT @ activity

if __name__ == "__main__":
    torch.cuda.device_count = lambda: 3
    sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU would show that the errors are made up")
def test_a_sweep_retires_the_workers_of_bad_gpus_and_loses_no_trial(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    Path("three.py").write_text(THREE_GPUS)
    fit = ["fit", "--config=quickstart", "--model.rule=three.Faulty", "--model.lr=1e-3", "--data.length=2"]
    fit += ["--trainer.max_epochs=1", "--trainer.accelerator=cpu", "--config", "${args_json}"]
    sweep = {"method": "grid", "parameters": {"seed_everything": {"values": [1, 2, 3, 4]}}, "command": fit}
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    printed = python("three.py", "sweep", "sweep.yaml", "--workers=3", "--out=out")
    assert [row["status"] for row in csv.DictReader(Path("out/results.csv").read_text().splitlines())] == 4 * [
        "finished"
    ]
    assert (printed.count(f"GPU 1 {BROKEN}"), printed.count(f"GPU 2 {FULL}")) == (1, 1)


POISON = """
import sys, tpc_lightning as tpc
from tpc_lightning.cli.main import main

class Faulty(tpc.Rule):
    def update(self, error, activity, weights, *, lr, state):
        if lr > 0.1:
            raise RuntimeError("CUDA error: device-side assert triggered")
        return lr * error.mT @ activity

if __name__ == "__main__":
    sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU would show that the error is not sticky")
def test_trials_that_break_every_gpu_do_not_hold_up_the_others():
    Path("poison.py").write_text(POISON)
    fit = ["fit", "--config=quickstart", "--model.rule=poison.Faulty", "--data.length=2", "--trainer.max_epochs=1"]
    parameters = {"model.lr": {"values": [0.5, 0.2, 0.001]}}
    sweep = {"method": "grid", "parameters": parameters, "command": [*fit, "--config", "${args_json}"]}
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    python("poison.py", "sweep", "sweep.yaml", "--out=out", status=1)
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["failed", "killed", "finished"]
    assert ["device-side assert" in row["error"] for row in rows] == [True, True, False]


def no_room(device_type):
    error = NoRoom("The recall would need 9 GB")
    error.device_type = device_type
    return error


@pytest.mark.parametrize(
    ("error", "free", "fault"),
    [
        (torch.OutOfMemoryError("CUDA out of memory"), 1, FULL),
        (no_room("cuda"), 1, FULL),
        (torch.OutOfMemoryError("CUDA out of memory"), 6, None),
        (no_room("cpu"), 1, None),
        (RuntimeError("CUDA error: invalid configuration argument"), 1, None),
        (ValueError("lr is too high"), 1, None),
    ],
)
def test_a_trial_that_is_itself_to_blame_fails(error, free, fault):
    """Of 10 GB, this process holds 3."""
    gpu = {"synchronize": mock.Mock(), "mem_get_info": lambda: (free, 10), "memory_reserved": lambda: 3}
    with mock.patch.multiple("torch.cuda", **gpu):
        assert gpu_fault(error) == fault


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_real_errors_are_told_apart():
    script = (
        "import torch; from tpc_lightning.experiments.sweeps.faults import gpu_fault\n"
        "one = torch.ones(1, device='cuda')\n"
        "for step in (lambda: one.new_empty(2**40), lambda: one[5 * one.long()].item()):\n"
        "    try: step()\n"
        "    except RuntimeError as error: print('verdict:', gpu_fault(error))"
    )
    verdicts = [line for line in python("-c", script).splitlines() if line.startswith("verdict")]
    assert verdicts == ["verdict: None", f"verdict: {BROKEN}"]


def test_reproduce_starts_a_worker_for_each_gpu(command):
    with (
        mock.patch("torch.cuda.device_count", lambda: 3),
        mock.patch("tpc_lightning.cli.reproduce.worker_context"),
        mock.patch("tpc_lightning.experiments.paper.runner.Runner", side_effect=KeyboardInterrupt) as runner,
    ):
        command("reproduce", "fig2a", status=130)
    assert runner.call_args.args[1] == 3
