import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision

import tpc_lightning as tpc
from tests.sample_data import noise
from tpc_lightning import datamodules as data
from tpc_lightning.datamodules.mnist import read_mnist


def places(frames, pool):
    """Where in a pool of uint8 images each frame is."""
    index = {np.ascontiguousarray(image).tobytes(): at for at, image in enumerate(pool)}
    return [index[(frame * 255).round().byte().numpy().tobytes()] for frame in frames]


def test_mnist_is_what_torchvision_reads(root):
    module = data.MNISTDataModule(root, sequences=2, length=12, order="ascending", seed=0)
    for sequences, train in ((module.stored, True), (module.unseen[:1], False)):
        official = torchvision.datasets.MNIST(root, train)
        chosen = places(sequences.flatten(0, 1), official.data.numpy())
        assert official.targets[chosen].tolist() == [*range(10), 0, 1] * len(sequences)
        assert len(set(chosen)) == len(chosen)


def test_mnist_variants():
    plain, binary, repeated = (
        data.MNISTDataModule(None, length=11, seed=3, **options).stored[0]
        for options in ({}, {"binary": True}, {"repeated": 0.2})
    )
    assert torch.equal(binary, (plain > 0.5) * 2.0 - 1)
    changed = repeated[(repeated != plain).flatten(1).any(1)]
    assert len(changed) == 3
    assert len(set(places(changed, read_mnist(None, True, False)[0]))) == 1
    first, second, third, *back = places(
        data.MNISTDataModule(None, pattern="ABCBA").stored[0], read_mnist(None, False, False)[0]
    )
    assert back == [second, first] and len({first, second, third}) == 3


def test_moving_mnist_takes_the_first_frames_of_separate_clips(root):
    clips = np.load(root / "MovingMNIST/mnist_test_seq.npy")[:4].swapaxes(0, 1)
    module = data.MovingMNISTDataModule(root, sequences=30, length=4, resolution=None)
    assert sorted(places(module.stored, clips) + places(module.unseen, clips)) == list(range(44))
    assert data.MovingMNISTDataModule(root).stored.shape == (40, 10, 1, 32, 32)


def test_cifar10_and_emnist_come_upright_from_the_right_split(root):
    cifar = data.CIFAR10DataModule(root, length=8)
    assert len(set(places(cifar.stored[0], np.concatenate([noise(32, 3072, seed=seed) for seed in range(1, 6)])))) == 8
    assert len(set(places(cifar.unseen[0], noise(32, 3072)))) == 8
    letters = data.EMNISTDataModule(root, length=65)
    assert sorted(places(torch.cat([letters.stored[0], letters.unseen[0]]).mT, noise(130, 28, 28))) == list(range(130))


def test_ucf101_by_class_and_by_name(root):
    by_class = data.UCF101DataModule(root, classes="HandstandPushups", length=None, resolution=8)
    assert torch.equal(by_class.stored[0], tpc.read_sequence(next(root.glob("UCF-101/Hand*/*")), resolution=8))
    by_name = data.UCF101DataModule(root, clips="v_CliffDiving_g01_c01.avi", length=None, resolution=8)
    assert torch.equal(by_name.stored, by_class.unseen)


def test_generated_sequences():
    patterns = data.BinaryPatternsDataModule(length=20_000, size=6, bias=0.6, seed=0).stored[0]
    assert patterns.mean(0).abs().max() < 0.03
    assert patterns.T.corrcoef()[0, 1:].abs().tolist() == pytest.approx([0.36] * 5, abs=0.03)
    lists = data.LetterListsDataModule(sequences=9, length=4).stored
    assert torch.equal(lists.sum(1), torch.ones(9, 4)) and len(lists.unique(dim=0)) > 1
    assert data.MovingBarDataModule().stored[0, :, 0].sum(-1).argmax(-1).tolist() == [0, 2, 4, 2, 0]
    turning = data.RotatingDigitsDataModule(None, sequences=2, length=3, degrees=45).stored
    torch.testing.assert_close(turning[:, 2], turning[:, 0].rot90(1, (2, 3)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("kind", "file"),
    [
        ("MNIST", "MNIST/raw/train-images-idx3-ubyte"),
        ("MovingMNIST", "MovingMNIST/mnist_test_seq.npy"),
        ("CIFAR10", "cifar-10-batches-py/data_batch_3"),
    ],
)
def test_missing_and_half_downloaded_data(kind, file, root, monkeypatch):
    def stored():
        return getattr(data, f"{kind}DataModule")("own").stored

    def unreachable(folder, download):
        raise OSError("no network")

    def fetch(folder, download):
        shutil.copytree(root / Path(file).parts[0], Path(folder, Path(file).parts[0]))

    monkeypatch.setattr(torchvision.datasets, kind, unreachable)
    with pytest.raises(tpc.InputError, match=rf"{kind} is missing: there is no .*own.*no network"):
        stored()
    monkeypatch.setattr(torchvision.datasets, kind, fetch)
    assert stored().max() == 1
    os.truncate(Path("own", file), 5000)
    with pytest.raises(tpc.InputError, match=f"{file} .*delete it"):
        stored()


def test_ucf101_says_how_to_get_it():
    with pytest.raises(tpc.InputError, match=r"UCF101\.rar"):
        data.UCF101DataModule("nowhere").load(False, None)


def test_a_cifar10_batch_cannot_run_code():
    class Payload:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    Path("cifar-10-batches-py").mkdir()
    Path("cifar-10-batches-py/test_batch").write_bytes(pickle.dumps({"data": Payload()}))
    with pytest.raises(tpc.InputError, match="asks to run"):
        data.CIFAR10DataModule(".").load(True, None)
    assert not Path("ran").exists()
