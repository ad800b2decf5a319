"""Real processes, on gloo."""

import re
import signal
import socket
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.runs import (
    REPOSITORY,
    assert_same_weights,
    finish,
    last_checkpoint,
    metrics,
    only_run,
    python,
    started,
    wait_for,
)

RUN = (
    "fit", "--config=quickstart", "--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--model.lr=0.1",
    "--data.sequences=4", "--data.length=3", "--data.batch_size=3", "--trainer.precision=64", "--trainer.max_epochs=3",
    "--trainer.accelerator=cpu",
)  # fmt: skip


@pytest.mark.slow
def test_ranks_match_one_process_and_only_through_their_exchange(monkeypatch):
    devices = 3  # so that shares are uneven, and some are empty
    monkeypatch.syspath_prepend(Path(__file__).parent)
    cases = import_module("fit_cases")
    assert "use sweep" in python(cases.__file__, devices)
    expected = {name: cases.fit(name, 1) for name in cases.CASES}
    watched, (resumed, *_) = cases.watch(1), cases.stop_and_resume(1, 1, "alone.ckpt")
    repeated = cases.fit_module(cases.tpc.MemoryModule(cases.network(), "adam", 1e-3, repeats=3), 1)
    odd = cases.odd_fits(1)
    for rank in range(devices):
        results = torch.load(f"rank-{rank}.pt")
        torch.testing.assert_close(results["fits"], expected, atol=1e-9, rtol=0, check_dtype=False)
        torch.testing.assert_close(results["torch"], repeated, atol=1e-9, rtol=0)
        torch.testing.assert_close(results["odd"], odd, atol=1e-9, rtol=0)
        assert "cut short" in results["cut short"]
        torch.testing.assert_close(results["watched"], watched, atol=1e-9, rtol=0)
        state, travels, [rows] = results["resumed"]
        torch.testing.assert_close(state, resumed, atol=1e-9, rtol=0)
        assert travels == 3  # the weights and the two moments, once, at the end
        assert rows in (121 // devices, 121 // devices + 1)
        assert "LocalDDPStrategy" in results["refusals"][0]
        assert "same, whole batch" in results["refusals"][1]
        for name, fit in results["unexchanged"].items():
            assert not torch.allclose(fit["weights"][0], expected[name]["weights"][0], atol=1e-5, rtol=0)


@pytest.mark.slow
def test_two_nodes_under_torchrun_leave_one_run_like_one_process(command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--nproc-per-node=1",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    )
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(
                started(*torchrun, f"--node-rank={node}", "-m", "tpc_lightning", *RUN, "--trainer.num_nodes=2")
            )
            for node in (0, 1)
        ]
        outputs = [finish(node) for node in nodes]
    assert ["offline recall" in output for output in outputs] == [True, False]
    command(*RUN, "--trainer.default_root_dir=alone")
    assert_same_weights(last_checkpoint(), last_checkpoint("alone"))
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("alone") | {"seconds": 0}, abs=1e-9)
    assert len(list(only_run().glob("wandb/offline-run-*"))) == 1
    shared, alone = (
        np.asarray(Image.open(only_run(parent) / "recall" / "val-epoch-00003.png")) for parent in ("runs", "alone")
    )
    assert np.array_equal(shared, alone)


@pytest.mark.slow
def test_ranks_whose_arithmetic_differs_share_one_basis(command):
    fit = (*RUN, "--model.memory.hidden=[40]", "--model.memory.init=orthogonal", "--model.memory.first_state=cue")
    python(Path(__file__).with_name("other_arithmetic.py"), *fit, "--trainer.devices=2")
    command(*fit, "--trainer.default_root_dir=alone")
    assert "basis" in (only_run() / "run.json").read_text().partition("declined")[0]
    assert_same_weights(last_checkpoint(), last_checkpoint("alone"))


@pytest.mark.slow
def test_the_manuals_option_lets_torchrun_pass_on_a_schedulers_warning():
    [option] = re.findall(r"--signals-to-handle \S+", (REPOSITORY / "docs/how-to/scale.md").read_text())
    torchrun = ("-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", *option.split(), "-m")
    fit = (*RUN, "--trainer.max_epochs=1000000", "--trainer.check_val_every_n_epoch=1000000")
    with started(*torchrun, "tpc_lightning", *fit, "--checkpoint.every_n_epochs=2") as process:
        wait_for(process, "runs/*/checkpoints/last.ckpt")
        process.send_signal(signal.SIGUSR1)
        assert "Stopped after epoch" in finish(process, None)
