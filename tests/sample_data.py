"""Small files in each data set's own format. The digits are the package's, and the rest is noise."""

import pickle
import struct

import av
import numpy as np
import scipy.io

from tpc_lightning.datamodules.mnist import read_mnist


def write_idx(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.tobytes())


def write_video(path, frames, codec="mpeg4"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25)
        stream.height, stream.width = frames.shape[1:3]
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())
    return path


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def prose(words, seed=0):
    """Words from a short list in random order, so that only their first letters are unforeseeable."""
    return "".join(np.random.default_rng(seed).choice(["river ", "stone ", "cloud ", "meadow\n"], words))


def write_all(root):
    for split in ("train", "t10k"):
        images, labels = read_mnist(None, split == "t10k", download=False)
        write_idx(root / f"MNIST/raw/{split}-images-idx3-ubyte", images[:, 0])
        write_idx(root / f"MNIST/raw/{split}-labels-idx1-ubyte", labels)
    write_idx(root / "EMNIST/raw/emnist-letters-test-images-idx3-ubyte", noise(130, 28, 28))
    (root / "MovingMNIST").mkdir()
    np.save(root / "MovingMNIST/mnist_test_seq.npy", (noise(20, 44, 16, 16) // 230 * 255).repeat(4, 2).repeat(4, 3))
    (root / "cifar-10-batches-py").mkdir()
    for seed, name in enumerate(["test_batch", *(f"data_batch_{number}" for number in range(1, 6))]):
        batch = {"data": noise(32, 3072, seed=seed), "labels": [0] * 32}
        (root / "cifar-10-batches-py" / name).write_bytes(pickle.dumps(batch, protocol=2))
    for seed, name in enumerate(["CliffDiving/v_CliffDiving_g01_c01", "HandstandPushups/v_HandStandPushups_g01_c01"]):
        write_video(root / f"UCF-101/{name}.avi", noise(12 + seed, 48, 64, 3, seed=seed))
    splits = {name: np.empty((1, 3), object) for name in ("traindata", "validdata", "testdata")}
    for seed, (cells, at) in enumerate((cells, at) for cells in splits.values() for at in range(3)):
        cells[0, at] = noise(9 + at, 12, seed=seed) // 200
    scipy.io.savemat(root / "JSB_Chorales.mat", splits)
    awake, asleep, angle = noise(15000, 6) // 230, noise(1000, 6, seed=1) // 230, np.arange(15000) / 50 % 6.28
    scipy.io.savemat(
        root / "dataHD.mat", {"Qrun": awake, "Qrem": asleep, "angRun": np.c_[np.arange(15000) / 100, angle]}
    )
    position, split = (
        np.c_[np.abs(angle[:1500] - 3), np.zeros((1500, 2))],
        np.tile(np.repeat([0, 0, 1, 2], 375), (3, 1)),
    )
    np.savez(root / "buddy.npz", spikes=noise(1500, 6, seed=2) // 128, position=position, split=split)
    (root / "ptb").mkdir()
    for seed, name in enumerate(["train", "valid", "test"]):
        (root / f"ptb/{name}.txt").write_text(prose(400, seed))
    return root
