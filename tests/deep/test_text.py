"""Running text: its streams, its n-gram baseline, and the commands on it."""

import copy
import itertools
import math
import os
import signal
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.manual.pages import commands
from tests.runs import history, last_checkpoint, metrics, only_run, python, quiet_trainer
from tests.sample_data import prose
from tpc_lightning.baselines import ngram
from tpc_lightning.callbacks import checkpointing
from tpc_lightning.core.learner_choice import learner_of
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.datamodules import TextDataModule
from tpc_lightning.datamodules.streams import Streams
from tpc_lightning.reading.characters import frames_of, one_hot
from tpc_lightning.results import checkpoints
from tpc_lightning.training.loaders import unpack
from tpc_lightning.training.rates import LinearDecay

RUN = (
    "fit", "--config=text", "--data.path=text.txt", "--model.memory.width=16", "--model.memory.depth=2",
    "--model.memory.context=1", "--model.lr=0.02", "--data.batch_size=3", "--data.length=16", "--trainer.max_epochs=1",
    "--trainer.accelerator=cpu",
)  # fmt: skip
MEMORIES = {
    "deep": lambda symbols: tpc.DeepTPC((symbols,), 6, 2, 3, likelihood="categorical", seed=0),
    "leaky": lambda symbols: tpc.TPC(
        (symbols,), [6], "relu", 2, feedback=True, recurrence="leaky", decoder="affine", likelihood="categorical",
        first_state="zeros", seed=0,
    ),
    "lstm": lambda symbols: tpc.RNN((symbols,), 6, "lstm", likelihood="categorical", seed=0),
}  # fmt: skip


@pytest.fixture
def text():
    Path("text.txt").write_text(prose(600))
    return prose(600)


def assert_same_parameters(one, other):
    torch.testing.assert_close(*(list(tpc.load(path).parameters()) for path in (one, other)), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("size", "count", "length"), [(100, 1, 7), (101, 3, 8), (250, 7, 100), (64, 2, 2)])
def test_streams_score_each_character_once_and_learn_them_all(size, count, length):
    def joined(lead_in):
        items = list(Streams(np.arange(size), size, count, length, lead_in=lead_in))
        assert [item["piece"][:2] for item in items] == [(at > 0, at + 1 == len(items)) for at in range(len(items))]
        places = torch.cat([item["sequences"].argmax(-1) for item in items], 1)
        assert (places.diff() == 1).all()
        return places[torch.cat([item["piece"].scored for item in items], 1)] if lead_in else places.unique()

    assert joined(5).tolist() == list(range(1, size))
    assert joined(0).tolist() == list(range(size))


@pytest.mark.parametrize("name", ["deep", "leaky"])
def test_the_state_and_the_traces_go_on_from_batch_to_batch(name):
    codes, pieces = np.random.default_rng(0).integers(4, size=40), MEMORIES[name](4).double()
    tpc.memorize(pieces, whole := one_hot(codes.reshape(2, -1), 4).double(), 0)
    at_once, learner = copy.deepcopy(pieces), learner_of(pieces, rule="hebbian", lr=1e-7, credit="traces", updates=99)
    start, changes = copy.deepcopy(pieces), []
    for item in Streams(codes, 4, 2, 5):
        before = torch.nn.utils.parameters_to_vector(pieces.parameters())
        learner.step(unpack(pieces, item))
        changes.append(5 * (torch.nn.utils.parameters_to_vector(pieces.parameters()) - before))
    tpc.memorize(at_once, whole, 1, "hebbian", 1e-7, credit="traces", updates="sequence")
    after, before = (torch.nn.utils.parameters_to_vector(one.parameters()) for one in (at_once, start))
    wanted = 20 * (after - before)
    assert (sum(changes) - wanted).norm() < 1e-5 * wanted.norm()  # the weights move a little between the pieces


@pytest.mark.parametrize("name", MEMORIES)
def test_the_bits_are_those_of_one_pass_through_the_test_text(name, text):
    Path("other.txt").write_text(other := "river stone Z cloud\n" * 4)
    data = TextDataModule("text.txt", length=7, test_path="other.txt")
    module = tpc.MemoryModule(memory := MEMORIES[name](len(data.characters)), "adam", 0.02, updates="sequence")
    (trainer := quiet_trainer(max_epochs=1, precision=64, enable_checkpointing=False)).fit(module, data)
    trainer.test(module, data, verbose=False)
    frames = frames_of(other, data.characters).double()
    assert frames[other.index("Z")].argmax() == len(data.characters) - 1
    expected = tpc.recall(memory, frames, "online", snap=None).frames
    assert module.scores["test/bits"] == pytest.approx(-float((expected * frames).sum(-1)[1:].log2().mean()), abs=1e-9)


def plain_kneser_ney(learned, text, symbols, order):
    """With tables, and with the same discounts at every order."""
    padded = lambda codes: [symbols] * order + list(codes)  # noqa: E731
    grams = lambda codes: [tuple(padded(codes)[at + 1 : at + 1 + order]) for at in range(len(codes))]  # noqa: E731
    counts = {order: Counter(grams(learned))}
    for size in range(order - 1, 0, -1):
        counts[size] = Counter(gram[1:] for gram in counts[size + 1])
    following = defaultdict(list)
    for gram, count in itertools.chain(*(own.items() for own in counts.values())):
        following[gram[:-1]].append(count)

    def probability(gram):
        lower, discount = probability(gram[1:]) if gram[1:] else 1 / symbols, lambda count: min(count, 3) / 2
        if not (seen := following[gram[:-1]]):
            return lower
        count = counts[len(gram)][gram]
        return (count - discount(count) + lower * sum(map(discount, seen))) / sum(seen)

    return -np.mean([math.log2(probability(gram)) for gram in grams(text)[1:]])


def test_the_ngram_model_is_kneser_ney_however_it_is_grouped(monkeypatch):
    monkeypatch.setattr(ngram, "_discounts", lambda counts: ngram._USUAL_DISCOUNTS)
    monkeypatch.setattr(ngram, "_GROUP", 100)
    monkeypatch.setattr(ngram, "_BLOCK", 64)
    learned, text = np.random.default_rng(0).choice(4, 500, p=[0.6, 0.2, 0.1, 0.1]), np.arange(60) ** 2 % 7 % 5
    wanted = [plain_kneser_ney(learned, text, 5, order) for order in range(3, ngram.HIGHEST_ORDER + 1)]
    np.testing.assert_allclose(ngram.bits_by_order(learned, [text], 5)[0], wanted, atol=1e-12)


def test_the_ngram_models_probabilities_sum_to_one():
    learned = np.random.default_rng(0).choice(4, 3000, p=[0.6, 0.2, 0.1, 0.1])
    opening = learned[100:120]
    bits = ngram.bits_by_order(learned, [opening, *(np.append(opening, code) for code in range(5))], 5)
    np.testing.assert_allclose(np.exp2(19 * bits[0] - 20 * bits[1:]).sum(0), 1, atol=1e-9)


def test_a_text_reads_the_same_however_it_was_saved():
    clean = "café naïve\nline two\n" * 20
    Path("clean.txt").write_bytes(clean.encode())
    Path("windows.txt").write_bytes(clean.replace("\n", "\r\n").replace("é", "e\u0301").encode("utf-16"))
    one, other = TextDataModule("clean.txt"), TextDataModule("windows.txt")
    assert (one.characters, one.fingerprint) == (other.characters, other.fingerprint)
    assert "".join(one.characters[code] for code in [*one.learned, *one.heldout, *one.tested]) == clean
    assert one.learned.itemsize == 1


def test_a_folder_has_three_files_and_none_is_scored_that_is_learned():
    Path("corpus").mkdir()
    for seed, name in enumerate(["ptb.train.txt", "ptb.valid.txt"]):
        Path("corpus", name).write_text(prose(20, seed))
    with pytest.raises(tpc.InputError, match=r"has no test\.txt"):
        TextDataModule("corpus").train_dataloader()
    Path("corpus/ptb.test.txt").write_text(prose(20, 0))
    data = TextDataModule("corpus")
    assert [len(part) for part in (data.learned, data.heldout)] == [len(prose(20, seed)) for seed in (0, 1)]
    with pytest.raises(tpc.InputError, match="tested on text that it has learned"):
        data.keep_apart_from({}, learns=True)


def test_a_fit_learns_words_and_goes_on_from_a_prompt(command, text):
    command(*RUN, "--trainer.max_epochs=3", "--trainer.callbacks+=Alignment")
    scores, best = metrics(), only_run() / "checkpoints" / "best.ckpt"
    assert max(scores["test/bits"], scores["test/bits_ngram"]) < 0.5  # the least is 2 bits a word, or 0.32
    assert scores["test/bits"] == pytest.approx(scores["test/nll"] / math.log(2))
    assert 0.5 < scores["alignment/mean"] < 1
    assert "river" in (only_run() / "samples.txt").read_text()
    assert "cloud meadow\n" in command("recall", best, "cloud me", "--steps=5").out
    memory = tpc.load(best)
    cold, hot = (tpc.recall_text(memory, "Z riv", 200, sample=True, temperature=one) for one in (0.3, 5))
    assert set(cold.split()[1:-1]) <= set(text.split()) and len(set(hot.split()) & set(text.split())) < 2
    assert "learned" in command("test", "--ckpt_path", best, "--data.test_path=text.txt", status=2).err


def test_a_fit_that_is_stopped_within_an_epoch_ends_as_an_unbroken_one(command, text, monkeypatch):
    command(*RUN, "--trainer.precision=64", "--trainer.default_root_dir=whole")
    step = tpc.MemoryModule.training_step

    def signalled(module, batch, batch_idx):
        if batch_idx == 20:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(module, batch, batch_idx)

    with monkeypatch.context() as patch:
        patch.setattr(checkpointing, "_LONG_SECONDS", 0)
        patch.setattr(tpc.MemoryModule, "training_step", signalled)
        command(*RUN, "--trainer.precision=64", status=128 + signal.SIGTERM)
    assert checkpoints.read(last_checkpoint())["batches_done"] == 32
    command("fit", "--ckpt_path", last_checkpoint())
    assert_same_parameters(last_checkpoint(), last_checkpoint("whole"))
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("whole") | {"seconds": 0}, rel=1e-9)


@pytest.mark.slow
def test_two_ranks_learn_what_one_does_and_hand_over_to_one(command, text):
    command(*RUN, "--trainer.precision=64", "--trainer.default_root_dir=alone")
    python("-m", "tpc_lightning", *RUN, "--trainer.precision=64", "--trainer.devices=2")
    assert_same_parameters(last_checkpoint(), last_checkpoint("alone"))
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("alone") | {"seconds": 0}, abs=1e-9)
    steady = (*RUN, "--trainer.precision=64", "--lr_scheduler=null")
    command(*steady, "--trainer.max_steps=30", "--trainer.default_root_dir=whole")
    python(
        "-m", "tpc_lightning", *steady, "--trainer.max_steps=9", "--trainer.devices=2", "--trainer.default_root_dir=two"
    )
    command("fit", "--ckpt_path", last_checkpoint("two"), "--trainer.max_steps=30")
    assert_same_parameters(last_checkpoint("two"), last_checkpoint("whole"))


@pytest.mark.slow
def test_mixed_precision_learns_as_well_and_keeps_float32_weights(command, text):
    command(*RUN, "--trainer.default_root_dir=full")
    command(*RUN, "--trainer.precision=bf16-mixed")
    assert 0 < abs(metrics()["test/bits"] - metrics("full")["test/bits"]) < 0.05
    assert tpc.load(last_checkpoint()).dtype == torch.float32


@pytest.mark.slow
def test_a_short_text_stops_before_it_overfits(command):
    Path("text.txt").write_text("".join(np.random.default_rng(0).choice(list("abcdefgh"), 1500)))
    command(*RUN, "--trainer.max_epochs=20", "--model.memory.context=6")
    curve = [row["heldout/bits"] for row in history() if "heldout/bits" in row]
    assert len(curve) < 20 and len(curve) == curve.index(min(curve)) + 5


def test_the_rate_rises_and_falls_to_zero():
    optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
    schedule, rates = LinearDecay(optimizer, 3, 40), []
    for _ in range(40):
        rates += schedule.get_last_lr()
        optimizer.step(), schedule.step()
    assert rates == pytest.approx([0.25, 0.5, 0.75, *(1 - step / 40 for step in range(3, 40))])


def test_an_update_on_a_ranks_share_takes_one_exchange(monkeypatch):
    sent, ranks = [], Ranks(1, 2)
    for name in ("all_reduce", "all_gather", "broadcast"):
        monkeypatch.setattr(torch.distributed, name, lambda tensor, *_: sent.append(len(tensor)))
    learner = learner_of(memory := MEMORIES["deep"](4), rule="adam", credit="traces", updates="sequence")
    learner.ranks = ranks
    for item in Streams(np.arange(60) % 4, 4, 4, 5, ranks=ranks):
        assert len(item["sequences"]) == 2
        learner.step(unpack(memory, item))
    assert sent == [sum(one.numel() for one in memory.parameters()) + 4] * 3  # with the sums of four energies


def test_another_text_is_read_with_the_checkpoints_characters(command, text):
    command(*RUN)
    Path("fewer.txt").write_text(prose(300, 5).replace("meadow\n", "Z "))
    Path("foreign.txt").write_text(prose(300, 5).upper())
    again = (*RUN, "--model.init_from", first := last_checkpoint(), "--trainer.default_root_dir=again")
    assert "unknown to the memory" in command(*again, "--data.path=fewer.txt").err
    assert tpc.load(last_checkpoint("again")).preprocessing["characters"] == tpc.load(first).preprocessing["characters"]
    assert "without --model.init_from" in command(*again, "--data.path=foreign.txt", status=2).err
    assert "use recall" in command("predict", "--ckpt_path", first, status=2).err


def test_a_test_file_that_repeats_the_learned_text_is_refused(text):
    Path("edited.txt").write_text("A new opening. " + text[500:2500])
    with pytest.raises(tpc.InputError, match="repeats passages of the learned text"):
        TextDataModule("text.txt", test_path="edited.txt").keep_apart_from({}, learns=True)
    Path("twice.txt").write_text(2 * text)
    with pytest.raises(tpc.InputError, match="repeats passages of the learned text"):
        TextDataModule("twice.txt").keep_apart_from({}, learns=True)


@pytest.mark.slow
def test_the_manuals_other_models_learn_text(command):
    Path("corpus.txt").write_text(prose(1500))
    for at, args in enumerate(commands("docs/how-to/predict.md#Running text")[2:]):
        command(*args, "--trainer.max_epochs=8", "--data.length=8", f"--trainer.default_root_dir={at}")
        assert metrics(str(at))["test/bits"] < 2.5
