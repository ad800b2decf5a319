"""Frames that were learned are known again at any offset, and those that repeat by nature are no leak."""

from pathlib import Path

import av
import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.core.passages import has_passage, passages_of
from tpc_lightning.datamodules import FilesDataModule, SeriesDataModule, UCF101DataModule
from tpc_lightning.reading.symbols import alphabet_of, to_frames
from tpc_lightning.results.migrations import migrate

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")
WORDS = "the of and to in that it was for on are as with his they at be this from have or by one had not but"


def text(random, frames):
    return to_frames(
        " ".join(random.choice(WORDS.split(), frames, p=np.arange(26, 0, -1) / 351))[:frames], alphabet_of([WORDS])
    )


# Each kind of data, with the frames by which a part of it is sure to be known.
KINDS = {
    "pictures": (lambda random, frames: torch.tensor(random.random((frames, 6, 6))), 2),
    "measurements": (lambda random, frames: torch.tensor(random.normal(size=(frames, 1))), 8),
    "records": (lambda random, frames: torch.tensor(random.normal(size=(frames, 8))), 4),
    "rounded": (lambda random, frames: torch.tensor(random.normal(size=(frames, 1)).cumsum(0).round(1)), 40),
    "spikes": (lambda random, frames: torch.tensor(random.poisson(0.2, (frames, 8))).float(), 64),
    "text": (text, 128),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_part_is_known_at_any_offset_and_other_data_of_its_kind_is_not(kind):
    (make, frames), random = KINDS[kind], np.random.default_rng(0)
    known = passages_of([learned := make(random, 3000)])
    for start in 0, 777, 3000 - frames:
        part = learned[start : start + frames].float()
        assert has_passage(known, part) and has_passage(known, torch.cat([make(random, 31).float(), part]))
    assert not any(has_passage(known, make(random, 3000)) for _ in range(10))


def test_silence_cycles_and_shared_pictures_are_no_leak():
    random = np.random.default_rng(0)
    quiet = [torch.tensor(random.normal(size=(900, 2))) for _ in range(2)]
    for one in quiet:
        one[100:700] = 0
    cycle = torch.tensor(random.normal(size=(40, 2))).repeat(5, 1)
    letters = torch.tensor(random.random((6, 8, 8)))
    words = [letters[random.permutation(6)] for _ in range(30)]
    assert not has_passage(passages_of(quiet[:1]), quiet[1])
    assert not has_passage(passages_of([cycle]), cycle[7:60])
    assert not has_passage(passages_of([cycle[:50]]), cycle, 160)
    assert not has_passage(passages_of(words), letters[[0, 1, 2, 3, 4, 5, 0]])


def test_the_record_of_a_long_recording_stays_small():
    learned = torch.randn(200_000, 1, generator=torch.Generator().manual_seed(0))
    assert (known := passages_of([learned])).nbytes < 300_000 and has_passage(known, learned[-20:])


def test_a_files_last_frames_are_not_tested_as_new():
    frames, other = np.random.default_rng(0).normal(size=(2, 60, 3))
    for name, values in {"a": frames, "end": frames[-13:], "other": other}.items():
        np.save(f"{name}.npy", values)
    assert torch.equal(FilesDataModule("a.npy", test_path=["end.npy", "other.npy"]).unseen[0], torch.tensor(other))
    with pytest.raises(tpc.InputError, match="Every test sequence is one that was learned"):
        FilesDataModule("a.npy", test_path="end.npy").check_held_out(tests=True, validates=False)


@pytest.mark.parametrize("frames", [3, 30])
def test_what_memorize_has_learned_is_not_tested(frames):
    for name, values in zip("abc", np.random.default_rng(0).normal(size=(3, frames, 4)), strict=True):
        np.save(f"{name}.npy", values)
    tpc.memorize(memory := tpc.TPC((4,)), buffer := tpc.read_sequence("a.npy").float(), 1)
    buffer.zero_()
    data = FilesDataModule("b.npy", test_path=["a.npy", "c.npy"])
    history = data.keep_apart_from(tpc.load(tpc.save(memory, "a.ckpt")).data_history, learns=True)
    assert torch.equal(torch.stack(list(data.unseen)), tpc.read_sequence("c.npy")[None])
    assert "is_incomplete" not in history


@pytest.mark.parametrize("validation", [0, 0.1])
def test_of_ever_longer_exports_only_the_newest_end_is_forecast(validation):
    noise = np.random.default_rng(0).normal(size=(600, 2))
    Path("exports").mkdir()
    for length in 200, 300, 400, 450, 600:
        np.savetxt(f"exports/{length}.csv", noise[:length], delimiter=",")
    data = SeriesDataModule("exports", validation=validation)
    [(recording, start)] = data.stretches("unseen")
    assert (len(recording.frames), start) == (600, 480)
    assert torch.equal(torch.stack(list(data.unseen)), torch.tensor(noise[None, 480:]))


def test_ucf101_tests_no_clip_of_a_stored_video():
    (folder := Path("UCF-101/Dive")).mkdir(parents=True)
    for number in range(12):
        with av.open(folder / f"v_Dive_g{number // 4 + 1:02d}_c{number % 4 + 1:02d}.avi", "w") as file:
            stream = file.add_stream("rawvideo", width=8, height=8, pix_fmt="bgr24")
            for _ in range(2):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((8, 8, 3), number, "u1"))))
    for seed in range(12):
        data = UCF101DataModule(".", classes="Dive", length=2, resolution=None, seed=seed, validation_sequences=1)
        assert len({round(255 * float(one.max())) // 4 for one in (data.stored, data.heldout, data.unseen)}) == 3
    header = {"format_version": 2, "class": "TPC", "preprocessing": {}, "arguments": {}}
    migrate(old := {"tpc": header | {"history": {"learned": {f"UCF101 v_Dive_g0{at}_c01": [[0, 1]] for at in (1, 2)}}}})
    data = UCF101DataModule(".", clips="v_Dive_g01_c01", length=2, resolution=None, test_sequences=4)
    data.keep_apart_from(old["tpc"]["history"], learns=False)
    assert round(255 * float(data.unseen.min())) == 8


def test_a_title_that_clips_share_is_no_leak_but_what_follows_it_is():
    title, *rests = torch.rand(4, 10, 6, 6, generator=torch.Generator().manual_seed(0))
    *learned, new = (torch.cat([title[:3], rest, title[3:]]) for rest in rests)
    assert not has_passage(known := passages_of(learned), new) and has_passage(known, rests[0][4:7])


def test_rows_that_were_learned_as_they_stood_are_not_forecast_once_they_are_sorted():
    Path("a.csv").write_text("t,y\n" + "".join(f"{-at},{at % 3}\n" for at in range(100)))
    history = SeriesDataModule("a.csv", time_column=False).history_after_fit({})
    (data := SeriesDataModule("a.csv")).keep_apart_from({"learned": history["learned"]}, learns=True)
    with pytest.raises(tpc.InputError, match="overlap those that the checkpoint has learned"):
        data.stretches("unseen")
