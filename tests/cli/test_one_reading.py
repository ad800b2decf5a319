"""`recall` and `trace` read a file as the run read its own, or say why they cannot."""

from pathlib import Path

import numpy as np
import pytest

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
    assert surprise("other.csv", "--columns=b,z")[0] == own
    bare, notes = surprise(write("bare.csv", CIRCLE))
    assert bare == own and "no header, so its columns are taken in their order as a, b" in notes


def test_controls_go_by_their_names_and_must_cover_the_cue(command):
    command(*SERIES, "--data.horizons=[1]", "--data.controls=[push]", "--data.path", write("a.csv", CIRCLE, "y,push"))
    recall = ("recall", last_checkpoint(), "a.csv", "--cue-frames=all", "--out=b.csv", "--controls")
    assert "must cover the cue's 40 frames" in command(*recall, write("c.csv", ANGLES[:10], "push"), status=2).err
    assert "['push']" in command(*recall, write("c.csv", np.arange(50), "pull"), status=2).err
    assert "of 10 frames" in command(*recall, write("c.csv", np.arange(50), "push")).out


@pytest.mark.parametrize("slope", [0, 0.2])
def test_data_that_leaves_the_range_of_the_forecasts_is_named(command, slope):
    name = write("a.csv", np.sin(np.arange(200)) + slope * np.arange(200), "y")
    said = command(*SERIES, "--data.path", name).err
    again = command("recall", last_checkpoint(), name, "--cue-frames=all", "--steps=3", "--out=b.csv").err
    assert [("Column 'y' has left the range" in notes) for notes in (said, again)] == [bool(slope)] * 2


@pytest.mark.parametrize("cue", ["b.csv", "b.npy"])
def test_what_recall_wrote_needs_none_of_the_runs_key_and_axis(command, cue):
    np.savez("a.npz", circle=CIRCLE.T, other=CIRCLE)
    command("fit", "--config=files", "--data.path=a.npz", "--data.key=circle", "--data.time_axis=1")
    command("recall", last_checkpoint(), "a.npz", "--out", cue)
    command("recall", last_checkpoint(), cue, "--out=c.npy")
    np.testing.assert_allclose(np.load("c.npy"), CIRCLE, atol=1e-3)
