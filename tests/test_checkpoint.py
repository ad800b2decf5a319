import os
from pathlib import Path

import pytest
import torch

import tpc_lightning as tpc
from tests.conformance.own_memories import Nearest
from tpc_lightning.baselines.simple import CopyLast


@pytest.mark.parametrize(
    "make",
    [
        lambda: tpc.TPC((2, 5)),
        lambda: tpc.TPC((2, 5), [4, 3], "tanh", 7, 0.02, members=2).double(),
        lambda: tpc.Hopfield((2, 5), "cosine", beta=9, whitening=0.1, context=2),
    ],
)
def test_a_memory_comes_back_whole(make):
    memory, sequence = make(), torch.rand(4, 2, 5)
    tpc.memorize(memory, sequence, 3)
    loaded = tpc.load(tpc.save(memory, "new folder/memory.ckpt"))
    assert repr(loaded) == repr(memory)
    assert "\n" not in repr(memory)
    assert torch.equal(tpc.recall(loaded, sequence).frames, tpc.recall(memory, sequence).frames)


@pytest.mark.parametrize("keys", [["Wr.weight"], ["Wr.weight", "Wout.weight"]])
def test_the_papers_state_dicts(keys):
    weights = [torch.rand(3, 3), torch.rand(8, 3)][: len(keys)]
    torch.save(dict(zip(keys, weights, strict=True)), "paper.pt")
    with pytest.raises(tpc.InputError, match="give activation as linear or tanh"):
        tpc.load("paper.pt")
    memory = tpc.load("paper.pt", activation="tanh")
    torch.testing.assert_close(memory.dense_weights(), weights)
    assert memory.arguments()["activation"] == "tanh"


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda contents: contents["tpc"].update(format_version=99), "version 99, newer"),
        (lambda contents: contents.pop("tpc"), "not a tpc_lightning checkpoint"),
        (lambda contents: contents["state_dict"].pop("memory.layers.0.recurrent.weight"), "damaged"),
        (
            lambda contents: contents["state_dict"].update({"memory.layers.0.recurrent.weight": torch.rand(2, 0)}),
            "size mismatch",
        ),
        (lambda contents: contents.update(extra=Payload()), "more than tensors"),
    ],
)
def test_files_that_are_refused(change, message):
    contents = torch.load(tpc.save(tpc.TPC((4,)), "memory.ckpt"))
    change(contents)
    torch.save(contents, "memory.ckpt")
    with pytest.raises(tpc.InputError, match=message):
        tpc.load("memory.ckpt")
    assert not Path("ran").exists()


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_file_that_is_cut_off(kept):
    path = tpc.save(tpc.TPC((4,)), "memory.ckpt")
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(tpc.InputError, match=r"memory\.ckpt is damaged"):
        tpc.load(path)


def test_an_own_memory_needs_its_class():
    tpc.save(Nearest((4,)), "own.ckpt")
    with pytest.raises(tpc.InputError, match=r"needs the class tests\.conformance\.own_memories\.Nearest"):
        tpc.load("own.ckpt")
    assert tpc.load("own.ckpt", memory_class=Nearest).frame_shape == (4,)


@pytest.mark.parametrize("kind", [tpc.Hopfield, Nearest, tpc.TPC])
def test_a_state_dict_of_another_frame_size_is_refused_with_both(kind):
    stored, other = kind((7,)), kind((9,))
    for memory in (stored, other):
        tpc.memorize(memory, torch.rand(3, memory.pixels))
    with pytest.raises(RuntimeError, match=r"(?s)size mismatch.*7.*9"):
        other.load_state_dict(stored.state_dict())


def test_units_of_another_frame_size_are_refused():
    stored = CopyLast((7,))
    stored.standardize(torch.zeros(7), torch.ones(7))
    with pytest.raises(RuntimeError, match="frames of 7 values, but this CopyLast's have 9"):
        CopyLast((9,)).load_state_dict(stored.state_dict())


def test_a_buffer_of_one_column_may_grow():
    class Rows(CopyLast):
        def __init__(self, frame_shape):
            super().__init__(frame_shape)
            self.register_buffer("rows", torch.zeros(1, self.pixels))

    memory = Rows((1,))
    memory.rows = torch.rand(5, 1)
    assert torch.equal(tpc.load(tpc.save(memory, "rows.ckpt"), memory_class=Rows).rows, memory.rows)
