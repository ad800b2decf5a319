"""`recall` and `trace` read a file as the run read its own, or say why they cannot."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch

from tests.runs import last_checkpoint

ANGLES = 0.3 * np.arange(40)
CIRCLE = np.stack([np.cos(ANGLES), 5 * np.sin(ANGLES)], 1)
SERIES = ("fit", "--config=series", "--model.memory.hidden=[8]", "--model.cue_frames=2", "--trainer.max_epochs=1")


def write(name, values, header="", separator=","):
    np.savetxt(name, values, delimiter=separator, header=header, comments="")
    return name


def test_columns_go_by_their_names(command):
    command("fit", "--config=files", "--data.path", write("a.csv", CIRCLE, "a,b"))

    def surprise(*args):
        printed = command("trace", last_checkpoint(), *args)
        return float(printed.out.split("mean ")[1].split()[0]), printed.err

    own, notes = surprise("a.csv")
    assert not notes and surprise(write("swapped.csv", CIRCLE[:, ::-1], "b;a", ";"))[0] == own
    for name in "recall", "trace":
        refusal = command(name, last_checkpoint(), write("other.csv", CIRCLE, "b,z"), "--out=c.csv", status=2).err
        assert "['a', 'b']" in refusal and "choose from b, z" in refusal and not Path("c.csv").exists()
    command("trace", last_checkpoint(), write("several.csv", np.c_[0 * ANGLES, CIRCLE], "sequence,b,z"), status=2)
    assert surprise("other.csv", "--columns=b,z")[0] == own
    bare, notes = surprise(write("bare.csv", CIRCLE))
    assert bare == own and "no header, so its columns are taken by their places as a, b" in notes


def test_controls_go_by_their_names_and_must_cover_the_cue(command):
    command(*SERIES, "--data.horizons=[1]", "--data.controls=[1]", "--data.path", write("a.csv", CIRCLE, "y,push"))
    recall = ("recall", last_checkpoint(), "a.csv", "--cue-frames=all", "--out=b.csv", "--controls")
    assert "must cover the cue's 40 frames" in command(*recall, write("c.csv", ANGLES[:10], "push"), status=2).err
    assert "['push']" in command(*recall, write("c.csv", np.arange(50), "pull"), status=2).err
    assert "'push'" in command("trace", last_checkpoint(), write("d.csv", CIRCLE, "y,pull"), status=2).err
    assert "of 10 frames" in command(*recall, write("c.csv", np.arange(50), "push")).out


@pytest.mark.parametrize("slope", [0, 0.2])
def test_data_that_leaves_the_range_of_the_forecasts_is_named(command, slope):
    name = write("a.csv", np.sin(np.arange(200)) + slope * np.arange(200), "y")
    said = command(*SERIES, "--data.path", name, "--model.differences=null").err
    again = command("recall", last_checkpoint(), name, "--cue-frames=all", "--steps=3", "--out=b.csv").err
    assert [("Column 'y' has left the range" in notes) for notes in (said, again)] == [bool(slope)] * 2


@pytest.mark.parametrize("cue", ["b.csv", "b.npy"])
def test_what_recall_wrote_needs_none_of_the_runs_key_and_axis(command, cue):
    np.savez("a.npz", circle=CIRCLE.T, other=CIRCLE)
    command("fit", "--config=files", "--data.path=a.npz", "--data.key=circle", "--data.time_axis=1")
    command("recall", last_checkpoint(), "a.npz", "--out", cue)
    command("recall", last_checkpoint(), cue, "--out=c.npy")
    np.testing.assert_allclose(np.load("c.npy"), CIRCLE, atol=1e-3)


def recalled(command, cue):
    command("recall", last_checkpoint(), cue, "--cue-frames=all", "--steps=0", "--snap=none", "--out=out.npy")
    return np.load("out.npy")


@pytest.mark.slow
def test_a_key_an_axis_or_a_dialect_that_a_file_does_not_have_is_left_out(command):
    np.savez("a.npz", circle=CIRCLE.T, other=CIRCLE)
    command("fit", "--config=files", "--data.path=a.npz", "--data.key=circle", "--data.time_axis=1")
    np.savez("b.npz", lone=CIRCLE)
    torch.save(torch.tensor(CIRCLE), "b.pt")
    for cue in "b.npz", "b.pt", write("b.csv", CIRCLE, "x,y"):
        np.testing.assert_allclose(recalled(command, cue), CIRCLE, atol=1e-5)
    Path("runs").rename("first")
    (table := pd.DataFrame(CIRCLE, columns=["a", "b"])).to_csv("a.csv", sep=";", decimal=",", index=False)
    command("fit", "--config=files", "--data.path=a.csv", "--data.separator=;", "--data.decimal=,")
    table.to_excel("b.xlsx", index=False)
    table.to_csv("b.tsv", sep="\t", index=False)
    table.to_csv("b.csv", index_label="time")
    for cue in "a.csv", "b.xlsx", "b.tsv", "b.csv":
        np.testing.assert_allclose(recalled(command, cue), CIRCLE, atol=1e-5)


def test_a_few_frames_in_a_tiff_with_no_named_axes(command):
    np.save("a.npy", (frames := np.random.default_rng(0).random((4, 6, 7), "f4")).transpose(1, 2, 0))
    command("fit", "--config=files", "--data.path=a.npy", "--data.time_axis=2")
    for count in 1, 4:
        tifffile.imwrite("b.tif", frames[:count].squeeze(), imagej=True)
        np.testing.assert_allclose(recalled(command, "b.tif"), frames[:count], atol=1e-6)


@pytest.mark.parametrize("neurons", [2, 3])
def test_the_times_of_spikes_are_counted_and_their_counts_are_not(command, neurons):
    np.save("a.npy", [[at % neurons, 7 * at] for at in range(30)])
    command("fit", "--config=files", "--data.path=a.npy", "--data.bin_width=20")
    counts = recalled(command, "a.npy").round()
    assert (counts.shape, counts.sum()) == ((11, neurons), 30)
    np.savez("b.npz", counts=counts)
    for cue in "b.npz", *[write("b.csv", counts)] * (neurons > 2):
        np.testing.assert_allclose(recalled(command, cue), counts, atol=1e-5)
