"""Inferring hidden channels, and the regression that it is compared with."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import PoissonRegressor

import tpc_lightning as tpc
from tests.maps.head_cells import CELLS, COUNTS, MEMORIES, RATES
from tests.runs import last_checkpoint, metrics
from tpc_lightning.baselines import regression
from tpc_lightning.results.co_smoothing import hidden_channels, inferred_channels
from tpc_lightning.runs.config import RunConfig


@pytest.mark.parametrize("kind", MEMORIES)
def test_hidden_channels_do_not_reach_inference(kind):
    tpc.memorize(memory := MEMORIES[kind](), COUNTS[:60], 1, **{"rule": "adam"} if kind == "leaky" else {})
    hidden, others = hidden_channels(CELLS, 0.25), [COUNTS[:90].clone() for _ in range(2)]
    assert hidden.nonzero().flatten().tolist() == [1, 5, 9]
    others[0][60:, hidden], others[1][60:, 0] = 7, 7
    plain, same, different = (inferred_channels(memory, one, None, 60, hidden) for one in [COUNTS[:90], *others])
    assert plain.shape == (30, 3) and torch.equal(plain, same) and not torch.equal(plain, different)


def test_the_regression_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(regression, "_WIDTHS", (0,))
    monkeypatch.setattr(regression, "_PENALTIES", (0.03,))
    hidden = hidden_channels(CELLS, 0.25)
    fitted = regression.SmoothedRegression([COUNTS], hidden, True)
    features = (COUNTS.sqrt() if fitted._roots else COUNTS)[:, ~hidden].double().numpy()
    features = (features - features.mean(0)) / features.var(0).mean() ** 0.5
    wanted = PoissonRegressor(alpha=0.03, tol=1e-8).fit(features, COUNTS[:, 1]).predict(features)
    np.testing.assert_allclose(fitted(COUNTS)[:, 0], wanted, rtol=5e-3)


def test_the_units_and_the_prior_are_chosen_without_the_held_out_end(monkeypatch):
    monkeypatch.setattr("tpc_lightning.runs.choices.UNITS", (1, 2, 12))
    shown = []
    monkeypatch.setattr("tpc_lightning.runs.map_sizes.trace", lambda m, x, **k: shown.append(x) or tpc.trace(m, x, **k))
    np.save("counts.npy", COUNTS[:400])
    with pytest.warns(tpc.TPCWarning, match="12 units"):
        memory = RunConfig({"config": "spikes_map", "data.path": "counts.npy"}).instantiate().model.memory
    assert memory.units == 12 and all(torch.equal(frames, COUNTS[:320]) for [frames] in shown) and shown


@pytest.mark.slow
def test_calcium_traces_are_co_smoothed_by_their_error(command):
    np.save("calcium.npy", 100 + RATES + np.random.default_rng(1).normal(0, 0.3, RATES.shape))
    command("fit", "--config=spikes_map", "--data.path=calcium.npy", "--model.memory.likelihood=gaussian")
    assert max(metrics()["forecast/co_nmse"], metrics()["forecast/co_nmse_linear"]) < 0.15
    command("test", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=tested")
    assert metrics("tested")["forecast/co_nmse"] == pytest.approx(metrics()["forecast/co_nmse"])
