"""The less common ways to call a stock Trainer."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import tpc_lightning as tpc
from examples.decay_rule import DecayingHebbian
from tests.conformance.own_memories import Symbols, TwoFrames
from tests.runs import REPOSITORY, python, quiet_trainer
from tpc_lightning import callbacks
from tpc_lightning.datamodules import FilesDataModule

STORING = [lambda: (tpc.TPC((30,)), "exact"), lambda: (tpc.Hopfield((30,), "euclidean", "max"), "normalized")]


def write_table(values):
    np.savetxt("table.csv", values, delimiter=",")
    return FilesDataModule("table.csv")


@pytest.mark.parametrize("route", ["from_weights", "saved", "format 1"])
@pytest.mark.parametrize("rule", ["normalized", "exact"])
def test_weights_that_were_given_are_not_standardized_underneath(route, rule):
    weight = torch.eye(4, dtype=torch.float64).roll(1, 0)
    table = torch.stack([torch.tensor([9.0, 5, 7, 1]).roll(time) for time in range(3)]).double()
    memory = tpc.TPC.from_weights([weight], init="uniform")
    if route == "saved":
        memory = tpc.load(tpc.save(memory, "given.ckpt"))
    elif route == "format 1":
        memory = through_format_1(memory)
    quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(memory, rule), datamodule=write_table(table))
    unseen = torch.stack([torch.tensor([1.0, 2, 3, 4]).roll(time) for time in range(3)])
    assert tpc.recall(memory, unseen).mse < 1e-9


def with_own_first_weights():
    memory = tpc.TPC((4,), [3])
    torch.nn.init.orthogonal_(next(memory.parameters()))
    return memory


def through_format_1(memory):
    """It had one list of matrices, and did not record that weights were given."""
    contents = torch.load(tpc.save(memory, "old.ckpt"))
    state = {key: one for key, one in contents["state_dict"].items() if ".layers." not in key}
    state["memory.counters"] = state.pop("memory.learning_counters")[:3]
    state |= {f"memory.matrices.{at}.weight": matrix for at, matrix in enumerate(memory.dense_weights())}
    torch.save({"tpc": contents["tpc"] | {"format_version": 1}, "state_dict": state}, "old.ckpt")
    return tpc.load("old.ckpt")


def untrained_from_format_1():
    return through_format_1(tpc.TPC((4,), [3]))


@pytest.mark.parametrize(
    "make", [lambda: tpc.TPC((4,)), with_own_first_weights, untrained_from_format_1, lambda: TwoFrames((4,))]
)
def test_a_memory_that_has_learned_nothing_is_standardized(make):
    memory, table = make(), torch.rand(5, 4, dtype=torch.float64) + 50
    quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(memory), datamodule=write_table(table))
    torch.testing.assert_close(memory.offset, table.mean(0))


@pytest.mark.parametrize("max_epochs", [1, 5])
@pytest.mark.parametrize("make", STORING)
def test_a_second_fit_on_one_trainer_stores_its_data_once(make, max_epochs):
    module, trainer, sequences = tpc.MemoryModule(*make()), quiet_trainer(max_epochs=max_epochs), torch.rand(2, 4, 30)
    for one in sequences:
        trainer.fit(module, DataLoader(one[None]))
    assert tpc.recall(module.memory, sequences).mse < 1e-10
    assert module.memory.numbers_stored == 2 * 6 * 30


def test_a_trainer_with_no_epochs_left_says_so():
    module, trainer, loader = (
        tpc.MemoryModule(tpc.TPC((9,))),
        quiet_trainer(max_epochs=2),
        DataLoader(torch.rand(1, 4, 9)),
    )
    trainer.fit(module, loader)
    with pytest.warns(tpc.TPCWarning, match="used up its max_epochs"):
        trainer.fit(module, loader)


def test_resuming_does_not_store_again():
    loader, trainer = DataLoader(torch.rand(2, 4, 30)), quiet_trainer(max_epochs=1)
    trainer.fit(tpc.MemoryModule(tpc.Hopfield((30,))), loader)
    trainer.save_checkpoint("run.ckpt")
    module = tpc.MemoryModule(tpc.Hopfield((30,)))
    quiet_trainer(max_epochs=3).fit(module, loader, ckpt_path="run.ckpt")
    assert len(module.memory.keys) == 6


def test_a_memory_of_integers_is_validated():
    memory, letters = Symbols((4,)), torch.eye(4)[None]
    tpc.memorize(memory, letters)
    [scores] = quiet_trainer().validate(tpc.MemoryModule(memory), DataLoader(letters), verbose=False)
    assert (scores["val/mse_offline"], scores["val/mse_copy"]) == (0, 0.5)


class Endless(IterableDataset):
    def __init__(self, sequences):
        self.sequences = sequences

    def __iter__(self):
        return iter(self.sequences)


def test_a_data_set_with_no_length_learns_and_resumes():
    sequences, memory = torch.rand(3, 4, 9, dtype=torch.float64), tpc.TPC((9,), [4], "tanh", 3).double()
    expected, loader = copy.deepcopy(memory), DataLoader(Endless(sequences), batch_size=2)
    tpc.memorize(expected, sequences, 4, batch_size=2)
    for epochs, path in ((2, None), (4, "checkpoints/last.ckpt")):
        module = tpc.MemoryModule(copy.deepcopy(memory), repeats="auto")
        trainer = quiet_trainer(max_epochs=epochs, callbacks=[callbacks.Checkpointing(), callbacks.Progress()])
        trainer.fit(module, loader, loader, ckpt_path=path)
    torch.testing.assert_close(module.memory.dense_weights(), expected.dense_weights(), atol=1e-12, rtol=0)
    assert module.memory.epochs == 4
    assert module.scores["val/mse_offline"] == pytest.approx(tpc.recall(expected, sequences).mse)


@pytest.mark.parametrize("join", [list, tuple, lambda loaders: dict(zip("ab", loaders, strict=True))])
def test_several_training_loaders_are_refused_with_the_way_out(join):
    loaders = join([DataLoader(torch.rand(2, 4, 9)) for _ in range(2)])
    with pytest.raises(tpc.InputError, match=r"several training loaders.*ConcatDataset"):
        quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(tpc.TPC((9,))), loaders)


def test_a_list_of_one_training_loader_is_that_loader():
    memory, loader = tpc.Hopfield((9,)), DataLoader(TensorDataset(torch.rand(2, 4, 9), torch.arange(2)))
    quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(memory), [loader])
    assert len(memory.keys) == 6


@pytest.mark.slow
def test_each_of_two_loaders_gets_its_own_metrics_and_files():
    memory, parts = tpc.TPC((9,), init="uniform"), [torch.rand(3, 4, 9), 2 * torch.rand(2, 5, 9)]
    module, loaders = tpc.MemoryModule(memory, noise=0.1), [DataLoader(part, batch_size=2) for part in parts]
    trainer = quiet_trainer(callbacks=[callbacks.RecallWriter(), callbacks.RecallImages(), callbacks.RecallError()])
    expected = [tpc.recall(memory, part, noise=0.1) for part in parts]
    for stage, call in (("val", trainer.validate), ("test", trainer.test)):
        scores = call(module, loaders, verbose=False)
        for at, result in enumerate(expected):
            assert scores[at][f"{stage}/mse_offline/dataloader_idx_{at}"] == pytest.approx(result.mse, rel=1e-5)
    trainer.predict(module, loaders)
    for suffix, result in zip(("", "-loader1"), expected, strict=True):
        np.testing.assert_allclose(np.load(f"recall/00001-offline{suffix}.npy"), result.frames[1], atol=1e-6)


def test_a_module_from_each_kind_of_checkpoint():
    stored = tpc.MemoryModule.load_from_checkpoint(REPOSITORY / "tests/formats/v1/run.ckpt", repeats=3)
    config = torch.load(REPOSITORY / "tests/formats/v1/run.ckpt")["config"]["model"]
    assert (stored.learner.lr, stored.repeats, stored.epochs_done) == (config["lr"], 3, stored.memory.epochs)
    with pytest.warns(tpc.TPCWarning, match="give rule and lr"):
        bare = tpc.MemoryModule.load_from_checkpoint(REPOSITORY / "tests/formats/v1/hopfield.ckpt", beta=7)
    assert (len(bare.memory.keys), bare.memory.beta) == (4, 7)

    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(tpc.MemoryModule(tpc.TPC((9,)), DecayingHebbian(), np.float64(0.1)), DataLoader(torch.rand(1, 4, 9)))
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(tpc.InputError, match=r"DecayingHebbian.*load_from_checkpoint\(path, rule=\.\.\.\)"):
        tpc.MemoryModule.load_from_checkpoint("own.ckpt")
    assert tpc.MemoryModule.load_from_checkpoint("own.ckpt", rule=DecayingHebbian()).learner.lr == 0.1


class OwnModule(tpc.MemoryModule):
    def __init__(self, lr=0.1):
        super().__init__(tpc.TPC((9,)), "hebbian", lr / 10)
        self.save_hyperparameters()


def test_a_subclass_comes_back_through_its_own_hyperparameters():
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(OwnModule(0.2), DataLoader(torch.rand(1, 4, 9)))
    trainer.save_checkpoint("own.ckpt")
    assert OwnModule.load_from_checkpoint("own.ckpt").learner.lr == 0.02


def test_steps_by_hand_need_no_trainer():
    module, sequences = tpc.MemoryModule(tpc.Hopfield((9,), "euclidean", "max")), torch.rand(2, 4, 9)
    module.memory.store(module.memory.as_batch(sequences))
    assert torch.equal(torch.stack(module.validation_step(sequences, 0)["offline"]), sequences)


@pytest.mark.slow
def test_forked_ranks_as_in_a_notebook():
    write_table(np.random.default_rng(0).normal(size=(4, 6)) + 1e7)
    Path("notebook.py").write_text(
        "import tpc_lightning as tpc\n"
        "from tests.runs import quiet_trainer\n"
        "from tpc_lightning.datamodules import FilesDataModule\n"
        "def fit(strategy):\n"
        "    trainer = quiet_trainer(devices=2, strategy=strategy, max_epochs=2, use_distributed_sampler=False)\n"
        "    trainer.fit(module, datamodule=data)\n"
        "module, data = tpc.MemoryModule(tpc.TPC((6,)), 'exact'), FilesDataModule('table.csv')\n"
        "try:\n"
        "    fit('ddp_notebook')\n"
        "except Exception as error:\n"
        "    print(error)\n"
        "fit(tpc.LocalDDPStrategy(start_method='fork'))\n"
        "assert max(tpc.recall(module.memory, data.stored).mse, module.scores['val/mse_offline']) < 1e-12\n"
        "assert module.memory.preprocessing['frames'] == 4\n"
    )
    assert 'LocalDDPStrategy(start_method="fork")' in python("notebook.py")
