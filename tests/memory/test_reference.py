"""Against the weights and recalls that the authors' code computed. `TRAJECTORIES.md` describes them."""

from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc

RATES = {
    "one_linear_hebbian": 0.1,
    "one_tanh_hebbian": 0.1,
    "one_linear_adam": 2e-3,
    "two_tanh_hebbian": 0.1,
    "two_linear_hebbian": 0.05,
    "two_tanh_adam": 2e-3,
}
HOPFIELDS = {
    "hopfield_softmax": {},
    "hopfield_degree1": {"separation": "polynomial", "degree": 1},
    "hopfield_degree2": {"separation": "polynomial", "degree": 2},
}


@pytest.fixture(scope="module")
def reference():
    with np.load(Path(__file__).with_name("trajectories.npz")) as arrays:
        return {name: torch.from_numpy(arrays[name]) for name in arrays}


def test_every_case_is_covered(reference):
    assert {name.partition("/")[0] for name in reference} == {"sequence", *RATES, *HOPFIELDS}


@pytest.mark.parametrize("fast", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", RATES)
def test_weights_and_recalls(reference, case, fast):
    layers, activation, rule = case.split("_")
    start, end = (
        [reference[f"{case}/{when}{at}"] for at in range(1 if layers == "one" else 2)] for when in ("start", "end")
    )
    memory = tpc.TPC.from_weights(start, activation=activation, first_state="zeros")
    tpc.memorize(memory, reference["sequence"], epochs=40, rule=rule, lr=RATES[case], fast=fast)
    torch.testing.assert_close(memory.dense_weights(), end, atol=1e-9, rtol=0)
    for mode in ("online", "offline"):
        recalled = tpc.recall(memory, reference["sequence"], mode=mode).frames
        torch.testing.assert_close(recalled, reference[f"{case}/{mode}"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("case", HOPFIELDS)
def test_hopfield_recalls(reference, case):
    memory = tpc.Hopfield((49,), **HOPFIELDS[case]).double()
    tpc.memorize(memory, reference["sequence"])
    expected = {name.partition("/")[2]: frames for name, frames in reference.items() if name.startswith(case)}
    recalled = {mode: tpc.recall(memory, reference["sequence"], mode=mode).frames for mode in expected}
    torch.testing.assert_close(recalled, expected, atol=1e-9, rtol=0)
