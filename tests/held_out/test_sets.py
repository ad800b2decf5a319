"""Every data module keeps its three sets apart, from each other and from what a memory has been shown."""

import hashlib
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.runs import quiet_trainer
from tests.sample_data import noise, write_video
from tpc_lightning import datamodules as data

# The arguments of each, and whether its single frames must differ between the sets, or only its sequences.
MODULES = {
    "BinaryPatterns": ({"length": 2, "size": 3}, False),
    "CIFAR10": ({"length": 3}, True),
    "EMNIST": ({"length": 3}, True),
    "Files": ({"path": "arrays"}, True),
    "LetterLists": ({"length": 4}, False),
    "MNIST": ({"length": 5, "repeated": 0.2}, True),
    "MNIST ascending": ({"length": 3, "order": "ascending"}, True),
    "MovingMNIST": ({"length": 3, "resolution": 16}, True),
    "RotatingDigits": ({"length": 2, "test_on": "digits"}, True),
    "Series": ({"path": "arrays", "horizons": [1], "validation": 0.2}, True),
    "Symbols": ({"path": "words.txt"}, False),
    "UCF101": ({"length": 2, "resolution": 8, "classes": None}, True),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    (folder / "arrays").mkdir()
    for number in range(20):
        np.save(folder / "arrays" / f"{number}.npy", np.random.default_rng(number).normal(size=(10, 3)))
        write_video(folder / "UCF-101" / "AB"[number % 2] / f"v_{number}.avi", noise(2, 16, 16, 3, seed=number))
    (folder / "words.txt").write_text("\n".join(map("".join, itertools.permutations("abcd"))))
    return folder


@pytest.fixture
def make(root, files):
    def made(name, **sizes):
        arguments, kind = MODULES[name][0], name.split()[0]
        if "path" in arguments:
            arguments = arguments | {"path": str(files / arguments["path"])}
        elif kind not in ("BinaryPatterns", "LetterLists"):
            arguments = arguments | {"root": files if kind == "UCF101" else root}
        return getattr(data, f"{kind}DataModule")(**arguments | sizes)

    return made


def pieces(sequences, by_frame):
    return {one.numpy().tobytes() for sequence in sequences for one in (sequence if by_frame else [sequence])}


def fitted(module):
    learner = tpc.MemoryModule(tpc.Hopfield(module.frame_shape))
    quiet_trainer(max_epochs=1, limit_val_batches=0, enable_checkpointing=False).fit(learner, datamodule=module)
    return tpc.load(tpc.save(learner.memory, "memory.ckpt"))


def test_every_data_module_is_asked():
    names = {f"{name.split()[0]}DataModule" for name in MODULES}
    # These have tests of their own: the bar below, and those that draw afresh or keep a file's splits in tests/credit.
    own = {f"{name}DataModule" for name in ("Sequence", "MovingBar", "Copy", "DelayedResponse", "Walks", "Chorales")}
    assert set(data.__all__) - names == own | {
        f"{name}DataModule" for name in ("Text", "Clips", "MovingDigits", "Videos", "Room")
    }  # in tests/deep and tests/maps


@pytest.mark.parametrize("name", MODULES)
def test_the_sets_are_disjoint_under_changed_seeds_and_sizes(name, make):
    by_frame = MODULES[name][1]
    for seed, sizes in enumerate([(6, 3, 2), (3, 5, 4), (7, 1, 5)]):
        module = make(name, seed=seed, sequences=sizes[0], validation_sequences=sizes[1], test_sequences=sizes[2])
        sets = [module.stored, module.heldout, module.unseen]
        assert tuple(map(len, sets)) == sizes
        assert all(not pieces(a, by_frame) & pieces(b, by_frame) for a, b in itertools.combinations(sets, 2))

    memory, learned, validated, scored = fitted(module), pieces(sets[0], by_frame), pieces(sets[1], by_frame), 0
    for seed, count in itertools.product(range(4), (1, 6)):
        later = make(name, seed=seed, sequences=count, validation_sequences=3, test_sequences=5)
        later.keep_apart_from(memory.data_history, learns=False)
        for split, taken in {"heldout": learned, "unseen": learned | validated}.items():
            try:
                assert not pieces(getattr(later, split), by_frame) & taken
                scored += 1
            except tpc.InputError as error:  # only files are fixed in their order, and so cannot give way
                assert "path" in MODULES[name][0] and "learned" in str(error)
    assert scored >= 8


def test_the_bar_has_a_test_but_no_validation_set():
    bar = data.MovingBarDataModule()
    assert not pieces(bar.stored, True) & pieces(bar.unseen, True)
    with pytest.raises(tpc.InputError, match="only one other bar"):
        data.MovingBarDataModule(validation_sequences=1)


def test_the_test_avoids_the_repeated_digit():
    module = data.MNISTDataModule(None, sequences=8, length=14, repeated=0.2, seed=0)
    assert not pieces(module.stored, True) & pieces(module.unseen, True)


# Digests of the stored and the unseen sequences, as format 2's release drew them from the sample files.
RELEASED = {
    "BinaryPatterns": ["7a60088a", "92111cb5"],
    "CIFAR10": ["95cb7fe6", "f0a310de"],
    "EMNIST": ["54e46624", "21005693"],
    "LetterLists": ["28b7ffdc", "e93a47c6"],
    "MNIST": ["a909b145", "0aa1591e"],
    "MNIST ascending": ["5d5dd7b1", "4818db22"],
    "MovingMNIST": ["f27abe74", "f1f59689"],
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_draws_what_it_did_and_a_validation_set_changes_none_of_that(name, make):
    larger = {"size": 30} if name == "BinaryPatterns" else {}  # so that no draw repeats by chance
    for more in ({}, {"validation_sequences": 2}):
        module = make(name, seed=3, sequences=2, **larger, **more)
        digests = [
            hashlib.sha256((255 * one).round().short().numpy()).hexdigest()[:8]
            for one in (module.stored, module.unseen)
        ]
        assert digests == RELEASED[name]


@pytest.mark.parametrize(
    ("name", "sizes", "message"),
    [
        ("MovingMNIST", {"sequences": 40, "validation_sequences": 5}, "4 were not learned.*data.validation_sequences"),
        ("MovingMNIST", {"sequences": 40, "test_sequences": 5}, "5 are needed; lower data.test_sequences"),
        ("MovingMNIST", {"sequences": 44}, "has none left"),
        ("LetterLists", {"sequences": 30, "length": 2}, "So few different sequences"),
        ("Files", {"validation_sequences": 15, "test_sequences": 5}, "has 20 sequences, too few to store 1"),
        ("Files", {"sequences": 18, "validation_sequences": 3}, "too few to store 18"),
        ("Files", {}, "--data.test_sequences"),
        ("Series", {"validation": 0.1}, "1 to validate on"),
    ],
)
def test_too_little_data_is_refused(name, sizes, message, make):
    with pytest.raises(tpc.InputError, match=message):
        make(name, **sizes).check_held_out(tests=True, validates=True)


def test_a_test_file_that_was_learned_is_left_out_under_any_name_and_reading():
    for name, seed in {"a": 0, "copy": 0, "new": 1}.items():
        np.savetxt(
            f"{name}.csv", np.random.default_rng(seed).normal(size=(12, 3)), delimiter=",", header="x,y,u", comments=""
        )
    history = fitted(data.FilesDataModule("a.csv", length=6, columns=["x", "y"])).data_history

    def unseen(paths, **reading):
        module = data.FilesDataModule("a.csv", test_path=paths, controls=["u"], **reading)
        module.keep_apart_from(history, learns=False)
        return next(iter(module.test_dataloader()))

    with pytest.warns(tpc.TPCWarning, match="1 of the 2 test sequences are left out"):
        batch = unseen(["copy.csv", "new.csv"], start=5, stride=2)
    assert torch.equal(torch.cat([batch["sequences"][0], batch["controls"][0]], 1), tpc.read_sequence("new.csv")[5::2])
    assert len(unseen("copy.csv", start=6)["sequences"][0]) == 6
    with pytest.raises(tpc.InputError, match="Every test sequence"):
        unseen("copy.csv", start=5)


class Walks(data.SequenceDataModule):
    def load(self, unseen, random):
        return torch.randn(4, 5, 6, generator=random)


class WalksWithValidation(Walks):
    def load_validation(self, random):
        return torch.randn(3, 5, 6, generator=random)


class Inverted(data.MNISTDataModule):
    def load(self, unseen, random):
        return 1 - super().load(unseen, random)


def test_a_users_load_keeps_working_and_may_add_a_validation_set():
    assert (Walks().heldout, len(Walks().unseen), len(Walks(test_sequences=3).unseen)) == (None, 4, 3)
    sizes = [WalksWithValidation(validation_sequences=count).heldout for count in (None, 2, 0)]
    assert [one if one is None else len(one) for one in sizes] == [3, 2, None]
    for module in (Walks(validation_sequences=2), Inverted(None, validation_sequences=2)):
        with pytest.raises(tpc.InputError, match="write load_validation"):
            module.val_dataloader()
    with pytest.raises(tpc.InputError, match="needs 5 sequences, but the data has 3"):
        WalksWithValidation(validation_sequences=5).val_dataloader()


def test_a_stock_trainer_takes_the_history_from_the_checkpoint(make):
    first, trainer = make("MovingMNIST", sequences=20, seed=0), quiet_trainer(max_epochs=1)
    trainer.fit(tpc.MemoryModule(tpc.Hopfield(first.frame_shape)), datamodule=first)
    trainer.save_checkpoint(path := Path("fit.ckpt"))
    later = make("MovingMNIST", sequences=10, seed=0)
    assert pieces(later.unseen, True) <= pieces(first.stored, True)
    quiet_trainer().test(
        tpc.MemoryModule(tpc.Hopfield(first.frame_shape)), datamodule=later, ckpt_path=path, verbose=False
    )
    assert len(later.unseen) == 10 and not pieces(later.unseen, True) & pieces(first.stored, True)


class Slices(data.SequenceDataModule):
    def __init__(self, sequences, length):
        super().__init__()
        self.count, self.origins = sequences, torch.rand(8, 12, 20, generator=torch.Generator().manual_seed(0))
        self.length = length

    def load(self, unseen, random):
        return self.origins[self.count * unseen :][: self.count, : self.length]


@pytest.mark.parametrize("length", [2, 5, 8, 12])
def test_a_users_sequences_are_known_when_cut_short_or_continued(length):
    history, later = fitted(Slices(4, 8)).data_history, Slices(3, length)
    later.keep_apart_from(history, learns=False)
    with pytest.warns(tpc.TPCWarning, match="1 of the 3 test sequences"):
        assert torch.equal(later.unseen, later.origins[4:6, :length])
    assert len(later.val_dataloader()) == 1


def test_a_memory_that_was_taught_elsewhere_stays_in_doubt_through_later_fits(make):
    module, trainer = make("MovingMNIST", sequences=4), quiet_trainer(max_epochs=1)
    tpc.memorize(memory := tpc.Hopfield(module.frame_shape), make("MovingMNIST", sequences=8).stored)
    memory.data_history = {}  # as after a stream, which keeps no record
    trainer.fit(tpc.MemoryModule(memory), datamodule=module)
    with pytest.warns(tpc.TPCWarning, match="may overlap"):
        trainer.test(tpc.MemoryModule(tpc.load(tpc.save(memory, "a.ckpt"))), datamodule=module, verbose=False)
