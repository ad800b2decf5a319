"""The tasks of prediction, and the baselines, through the commands."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import tpc_lightning as tpc
from tests.manual.pages import blocks
from tests.runs import assert_same_weights, last_checkpoint, metrics
from tpc_lightning.baselines.spike_counts import bits_per_spike
from tpc_lightning.datamodules import ChoralesDataModule, CopyDataModule, DelayedResponseDataModule, WalksDataModule
from tpc_lightning.experiments.report.finding import find_runs
from tpc_lightning.layers.likelihoods import _RARE

SMALL = ["--data.words=3", "--data.pause=2", "--data.batches=12", "--model.memory.hidden=[32]", "--model.lr=0.05"]
SMALL += ["--data.validation_sequences=0", "--data.test_sequences=40", "--trainer.max_epochs=2"]


def test_the_copy_task_asks_for_its_words_after_the_marker_and_never_repeats_a_batch():
    batches = list(CopyDataModule(batches=3, batch_size=4, seed=0).train_dataloader())
    targets, controls = batches[0]["sequences"], batches[0]["controls"]
    assert targets.shape == (4, 48, 7) and targets[:, :28].isnan().all()
    assert torch.equal(2 * targets[:, 28:] - 1, controls[:, :20, :7])
    assert controls[0, 20:].nonzero().tolist() == [[7, 7]]
    assert len({batch["controls"].numpy().tobytes() for batch in batches}) == 3


@pytest.mark.parametrize("kind", [CopyDataModule, DelayedResponseDataModule, WalksDataModule])
def test_the_validation_and_test_sets_of_a_task_share_no_sequence_with_its_batches_or_each_other(kind):
    data = kind(batches=5, batch_size=20, seed=0, validation_sequences=50)
    loaders = data.train_dataloader(), data.val_dataloader()[-1], data.test_dataloader()
    sets = [{one.numpy().tobytes() for batch in loader for one in batch["controls"]} for loader in loaders]
    assert all(sets) and len(set().union(*sets)) == sum(map(len, sets))


def test_a_delayed_response_is_asked_for_once_after_five_to_ten_empty_steps():
    targets, controls = DelayedResponseDataModule(noise=1e-3).draw(300, torch.Generator())
    rows, times, _ = (~targets.isnan()).nonzero().T
    assert rows.tolist() == list(range(300)) and set((times - 1).tolist()) == set(range(5, 11))
    assert torch.equal(targets[rows, times, 0], controls[:, 0, 1].round())
    assert (controls.round().sum((1, 2)) == 2).all() and (controls[rows, times, 2] > 0.9).all()


@pytest.mark.slow
def test_a_fit_on_fresh_batches_is_tested_and_resumes_as_if_it_had_never_stopped(command):
    printed = command("fit", "--config=copy", *SMALL, "--test_after_fit=true").out
    scores = metrics()
    assert scores["test/bit_accuracy"] == pytest.approx(1 - scores["test/bit_error_offline"])
    assert scores["test/bit_accuracy"] > 0.9 > 0.6 > 1 - scores["test/bit_error_copy"] and "bits right" in printed
    command("fit", "--config=copy", *SMALL, "--trainer.max_steps=17", "--trainer.default_root_dir=cut")
    command("fit", "--ckpt_path", last_checkpoint("cut"), "--trainer.max_steps=-1")
    assert_same_weights(last_checkpoint(), last_checkpoint("cut"))


@pytest.mark.slow
def test_the_copying_baseline_never_sees_the_answer_that_it_is_scored_on(command):
    command("fit", "--config=delayed_response", "--data.batches=1", "--trainer.max_epochs=1")
    assert metrics()["heldout/mse_copy"] == pytest.approx(0.25, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "least"), [("RNN", 0.55), ("EchoState", 0.7), ("Kalman", 0.55)])
def test_a_baseline_takes_the_place_of_tpc_in_a_config_and_loads_again(command, memory, least):
    command("fit", "--config=copy", *SMALL, f"--model.memory={memory}", "--test_after_fit=true")
    assert metrics()["test/bit_accuracy"] > least
    loaded = tpc.load(last_checkpoint())
    assert (type(loaded).__name__, loaded.hidden_widths, loaded.control_width) == (memory, (32,), 8)
    [run] = find_runs([Path("runs")])
    assert "model.credit" not in run.settings and ("model.lr" in run.settings) == (memory != "Kalman")


@pytest.fixture
def rolls():
    random = np.random.default_rng(0)
    splits = {
        name: np.empty((1, count), object) for name, count in (("traindata", 5), ("validdata", 3), ("testdata", 2))
    }
    for cells in splits.values():
        for at in range(cells.size):
            cells[0, at] = (random.random((9 + at, 12)) < 0.3).astype(np.uint8)
    scipy.io.savemat("rolls.mat", splits)
    return {name: [torch.tensor(roll).float() for roll in cells[0]] for name, cells in splits.items()}


@pytest.mark.slow
def test_chorales_keep_the_files_splits_are_scored_in_nats_and_can_be_continued(command, rolls):
    data = ChoralesDataModule("rolls.mat")
    torch.testing.assert_close([data.stored, data.heldout, data.unseen], list(rolls.values()))
    command("fit", "--config=chorales", "--data.path=rolls.mat", "--trainer.max_epochs=2", "--test_after_fit=true")
    memory = tpc.load(best := last_checkpoint().with_name("best.ckpt"))
    chances = torch.cat([tpc.trace(memory, roll).predictions[0] for roll in rolls["testdata"]])
    notes = torch.distributions.Bernoulli(chances).log_prob(torch.cat([roll[1:] for roll in rolls["testdata"]]))
    assert metrics()["test/nll"] == pytest.approx(-float(notes.sum(1).mean()), rel=1e-5)
    usual = torch.distributions.Bernoulli(torch.cat(rolls["traindata"]).mean(0).clamp(_RARE, 1 - _RARE))
    notes = usual.log_prob(torch.cat([roll[1:] for roll in rolls["testdata"]]))
    assert metrics()["test/nll_mean"] == pytest.approx(-float(notes.sum(1).mean()), rel=1e-4)
    opening = ["--key=testdata", "--sequences=1", "--length=4", "--cue-frames=4"]
    command("recall", best, "rolls.mat", *opening, "--steps=20", "--sample", "--out=roll.npy")
    assert np.load("roll.npy").shape[-2:] == (24, 12) and set(np.load("roll.npy").flat) == {0, 1}


@pytest.mark.slow
def test_series_traces_forecasts_a_rhythm_and_delayed_response_is_learned(command):
    np.save("rhythm.npy", np.sin(np.arange(600) * 0.7)[:, None] ** 3)
    command("fit", "--config=series_traces", "--data.path=rhythm.npy", "--trainer.max_epochs=20")
    assert metrics()["forecast/nmse_5"] < 0.02
    command("fit", "--config=delayed_response", "--test_after_fit=true", "--trainer.default_root_dir=delay")
    assert metrics("delay")["test/bit_accuracy"] >= 0.99


def test_the_python_of_the_manuals_pages_runs():
    names = {"tpc": tpc, "rolls": (torch.rand(2, 5, 88) < 0.1).float(), "frames": torch.rand(4, 3)}
    names |= {"A": torch.eye(2), "B": torch.ones(2, 1), "C": torch.rand(3, 2), "controls": torch.rand(4, 1)}
    for page in "how-to/predict", "models/baselines":
        exec(*blocks(f"docs/{page}.md", "python"), names)
    assert names["network"].epochs == 30 and names["states"].shape == (1, 4, 2)


def test_bits_per_spike_are_the_gain_in_log_likelihood_over_the_mean_rate():
    rates, mean = torch.rand(9, 4).double() + 0.1, torch.tensor([0.5, 1.0, 0.2, 0.0]).double()
    counts = torch.poisson(3 * rates)
    own, flat = (torch.distributions.Poisson(one[..., :3]).log_prob(counts[:, :3])[1:].sum() for one in (rates, mean))
    counts[0] = torch.nan
    assert bits_per_spike(rates, counts, mean) == pytest.approx(
        float((own - flat) / counts[1:, :3].sum()) / math.log(2)
    )


@pytest.mark.slow
def test_every_model_of_counts_finds_a_neuron_that_follows_another(command):
    leader = torch.poisson(torch.full((601,), 0.6))
    rates = torch.stack([torch.full((600,), 0.6), 0.2 * (leader[:-1].clamp_max(2) * 1.2).exp()], 1)
    counts = torch.stack([leader[1:], torch.poisson(rates[:, 1])], 1)
    np.save("counts.npy", counts.numpy())
    printed = command("fit", "--config=spikes", "--data.path=counts.npy", "--model.weight_decay=0.1").out
    best, scores = bits_per_spike(rates[480:], counts[480:], counts[:480].mean(0)), metrics()
    assert scores["forecast/bits_per_spike_mean"] == 0 and "linear Poisson model" in printed
    for model in "", "_linear", "_gru":
        assert 0.4 * best < scores[f"forecast/bits_per_spike{model}"] < 1.2 * best, model


@pytest.mark.slow
@pytest.mark.usefixtures("brief_gru")
def test_a_silent_end_has_no_bits_per_spike(command):
    np.save("counts.npy", np.random.default_rng(0).poisson(np.arange(100)[:, None] < [[80, 80]]).astype("f4"))
    assert "no bits per spike" in command("fit", "--config=spikes", "--data.path=counts.npy").err
    assert not [name for name in metrics() if "bits_per_spike" in name]
