import numpy as np
import pytest
import torch
from PIL import Image

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading import read_clip, read_sequence

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.arange(-12, 12).reshape(6, 4) / 4
PIXELS = np.random.default_rng(0).integers(0, 256, (5, 8, 10, 3), dtype=np.uint8)


def save(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (VALUES, torch.tensor(VALUES)),
        (np.asfortranarray(VALUES.astype(">f4")), torch.tensor(VALUES).float()),
        (VALUES.astype(np.float16), torch.tensor(VALUES).half()),
        (PIXELS, torch.tensor(PIXELS) / 255),
        (np.array([1, 60000], np.uint16), torch.tensor([[1.0], [60000.0]])),
        (np.array([-3, 2**40 + 1]), torch.tensor([[-3], [2**40 + 1]]).double()),
        (VALUES > 0, torch.tensor(VALUES > 0).float()),
    ],
)
def test_types(tmp_path, stored, expected):
    clip = read_clip(save(tmp_path, stored), resolution="auto")
    torch.testing.assert_close(clip.frames, expected, atol=0, rtol=0)
    assert clip.kind == "array"


def test_part_of_an_array(tmp_path):
    path = save(tmp_path, VALUES)
    assert np.array_equal(read_sequence(path, 2, start=1, stride=3, max_bytes=64), VALUES[[1, 4]])
    with pytest.raises(InputError, match="over the limit"):
        read_sequence(path, max_bytes=64)
    with pytest.raises(InputError, match="6 frames but length is 7"):
        read_sequence(path, 7)


def test_named_arrays(tmp_path):
    np.savez_compressed(tmp_path / "one.npz", VALUES)
    torch.save({"x": torch.tensor(VALUES), "note": "text"}, tmp_path / "one.pt")
    np.savez(tmp_path / "two.npz", x=VALUES, y=-VALUES)
    torch.save({"x": torch.tensor(VALUES), "y": -torch.tensor(VALUES)}, tmp_path / "two.pt")
    for suffix in ("npz", "pt"):
        assert np.array_equal(read_sequence(tmp_path / f"one.{suffix}"), VALUES)
        assert np.array_equal(read_sequence(tmp_path / f"two.{suffix}", key="y"), -VALUES)
        for key in (None, "z"):
            with pytest.raises(InputError, match=r"set key to one of x \(6 x 4\), y \(6 x 4\)"):
                read_sequence(tmp_path / f"two.{suffix}", key=key)
    with pytest.raises(InputError, match="must be unpacked whole"):
        read_sequence(tmp_path / "one.npz", 1, max_bytes=64)


def test_tensors_and_lists_of_them(tmp_path):
    tensor = torch.tensor(VALUES, requires_grad=True)
    for stored in (tensor, list(tensor)):
        torch.save(stored, tmp_path / "a.pt")
        assert np.array_equal(read_sequence(tmp_path / "a.pt").numpy(), VALUES)


def test_arrays_are_resized_as_pictures_are(tmp_path):
    Image.fromarray(PIXELS[0]).save(tmp_path / "a.png")
    picture = read_sequence(tmp_path / "a.png", resolution=(4, 6))
    assert torch.equal(read_sequence(save(tmp_path, PIXELS.transpose(0, 3, 1, 2)), 1, (4, 6)), picture)
    assert torch.equal(read_sequence(save(tmp_path, PIXELS), 1, (4, 6)), picture.movedim(1, -1))
    assert torch.equal(read_sequence(save(tmp_path, PIXELS[..., 0]), 1, (4, 6)), picture[:, 0])
    with pytest.raises(InputError, match="no height and width"):
        read_sequence(save(tmp_path, VALUES), resolution=2)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (np.array([0, 1, np.nan]), "NaN or infinity in frame 2"),
        (np.array([[0, np.inf]]), "NaN or infinity in frame 0"),
        (np.array(1.0), "has shape"),
        (np.zeros((0, 3)), "has shape"),
        (np.array([1j]), "complex128"),
        (np.array(["a"]), "real numbers"),
        (np.array([{}]), "Python objects"),
    ],
)
def test_unusable_arrays(tmp_path, stored, cause):
    with pytest.raises(InputError, match=f"a.npy .*{cause}"):
        read_sequence(save(tmp_path, stored))


def test_a_saved_module_is_not_unpickled(tmp_path):
    torch.save(torch.nn.Linear(2, 2), tmp_path / "a.pt")
    with pytest.raises(InputError, match="Python objects"):
        read_sequence(tmp_path / "a.pt")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_cut_off_files(tmp_path, name):
    save(tmp_path, VALUES)
    np.savez(tmp_path / "a.npz", VALUES)
    torch.save(torch.tensor(VALUES), tmp_path / "a.pt")
    content = (tmp_path / name).read_bytes()
    for size in (0, 3, 50, len(content) - 30):
        (tmp_path / name).write_bytes(content[:size])
        with pytest.raises(InputError, match=f"{name} is damaged"):
            read_sequence(tmp_path / name)
