import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tpc_lightning.reading.pixels import to_rgb, value_range


def recalled(sequence):
    memory = tpc.Hopfield(sequence.shape[1:], "euclidean", "max", context=3)
    tpc.memorize(memory, sequence)
    return tpc.recall(memory, sequence)


def test_a_gif_keeps_every_grey_level_and_every_equal_frame():
    sequence = (torch.stack([torch.randperm(256) for _ in range(3)]).view(3, 1, 16, 16) / 255)[[0, 1, 1, 2]]
    assert torch.equal(tpc.read_sequence(recalled(sequence).save("recall.GIF"), channels=1), sequence)


@pytest.mark.parametrize("side", [16, 15])
def test_an_mp4_keeps_its_size_and_colours(side):
    sequence = torch.eye(3)[:, :, None, None].expand(3, 3, side, 16)
    torch.testing.assert_close(tpc.read_sequence(recalled(sequence).save("recall.mp4")), sequence, atol=0.03, rtol=0)


def test_arrays_and_tables_keep_their_values():
    sequence = torch.randn(4, 3)
    assert np.array_equal(np.load(recalled(sequence).save("recall.npy")), sequence)
    assert torch.equal(tpc.read_sequence(recalled(sequence).save("recall.csv")).float(), sequence)


@pytest.mark.plots
@pytest.mark.parametrize("frame", [(1, 8, 8), (8, 8), (8, 9, 3), (5,), (2, 4, 4)])
def test_a_recall_shows_itself_as_its_sheet(frame):
    result = recalled(torch.rand(3, *frame))
    shown = np.asarray(Image.open(io.BytesIO(result._repr_png_())))
    assert np.array_equal(shown, np.asarray(Image.open(result.save("sheet.png"))))
    assert shown.std() > 10


def test_pixels_are_clipped_to_the_datas_range():
    limits = value_range([torch.tensor([-1.0, 1.0])])
    assert to_rgb(torch.tensor([[-5, -1, 0, 1, 5, torch.nan]]), limits)[0, 0, :, 0].tolist() == [0, 0, 128, 255, 255, 0]


def test_an_unknown_suffix_writes_nothing():
    with pytest.raises(tpc.InputError, match=r"\.gif, \.mp4"):
        recalled(torch.rand(3, 4)).save("recall.doc")
    assert not list(Path().iterdir())
