"""From `fit` to `recall` on labs' files, and the pictures that come of it."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics, only_run, wandb_records
from tests.sample_data import noise
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.plots import fonts
from tpc_lightning.plots import lines as plots
from tpc_lightning.plots.sheets import draw_sheet
from tpc_lightning.plots.writing import as_image
from tpc_lightning.results import checkpoints

VALUES = np.random.default_rng(0).normal(size=(4, 6))


def fit(command, path, *args, **expected):
    return command("fit", "--config=files", "--data.path", path, *args, **expected)


def recalled(command, cue, *args, out="out.npy"):
    command("recall", last_checkpoint(), cue, "--out", out, *args)
    return np.load(out) if out.endswith(".npy") else None


@pytest.mark.slow
@pytest.mark.parametrize("standardize", ["true", "false"])
def test_the_format_makes_no_difference_once_standardize_is_set(command, standardize):
    counts = np.random.default_rng(0).integers(0, 200, (30, 2))
    np.savetxt("a.csv", counts, "%d", "\t")
    for name, dtype in {"a.npy": np.int64, "b.npy": np.uint8, "c.npy": np.float32}.items():
        np.save(name, counts.astype(dtype))
    errors = set()
    for name in ("a.csv", "a.npy", "b.npy", "c.npy"):
        assert (
            "standardized"
            not in fit(command, name, f"--data.standardize={standardize}", f"--trainer.default_root_dir={name}s").err
        )
        errors.add(metrics(f"{name}s")["val/mse_online"])
    assert len(errors) == 1


@pytest.mark.slow
def test_auto_says_what_it_chose_and_keeps_small_changes_of_large_values(command):
    np.save("a.npy", VALUES)
    assert "are not standardized" in fit(command, "a.npy", "--trainer.default_root_dir=plain").err
    np.save("a.npy", VALUES + 1e7)
    assert "are standardized" in fit(command, "a.npy").err
    assert metrics()["val/mse_offline"] < 1e-15
    fit(command, "a.npy", "--data.standardize=false", "--trainer.default_root_dir=raw")
    assert metrics("raw")["val/mse_offline"] < 1e-10


@pytest.mark.parametrize("size", [1e200, 1e-200, 1e30, 1e-30])
def test_extreme_values_are_learned_or_refused_by_name(command, size):
    np.save("a.npy", VALUES * size)
    if not 1e-100 < size < 1e100:
        assert "a.npy has values of up to" in fit(command, "a.npy", status=2).err
    else:
        fit(command, "a.npy")
        assert metrics()["val/mse_offline"] < 1e-20 * metrics()["val/mse_copy"]


@pytest.mark.slow
def test_counts_come_back_as_counts_but_an_earlier_run_keeps_its_units(command):
    np.save("a.npy", counts := noise(4, 9) // 30)
    fit(command, "a.npy")
    np.testing.assert_allclose(recalled(command, "a.npy"), counts, atol=1e-3)
    fit(command, "a.npy", "--data.scale=true", "--trainer.default_root_dir=old")
    contents = checkpoints.read(last_checkpoint("old"))
    del contents["config"]["data"]["init_args"]["scale"], contents["tpc"]["preprocessing"]["scale"]
    contents["tpc"]["format_version"] = 1
    checkpoints.write(contents, "old.ckpt")
    command("validate", "--ckpt_path=old.ckpt", "--trainer.default_root_dir=again")
    assert metrics("again")["val/mse_copy"] == metrics("old")["val/mse_copy"] < 1e-3
    command("recall", "old.ckpt", "a.npy", "--out=old.npy")
    np.testing.assert_allclose(np.load("old.npy"), counts / 255, atol=1e-6)


def table(header, separator=",", rows=VALUES):
    return header + "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("x,y,x,y,,z\n"), []),
        (table("=a,+b,-c,@d,e,f\n"), []),
        (table("head,head,head,tail,tail,tail\nx,y,z,x,y,z\n"), []),
        (table("a;b;c;d;e;f\n", ";").replace(".", ","), ["--data.separator=;", "--data.decimal=,"]),
        (table("400,410,420,430,440,450\n"), ["--data.header=true"]),
        (table("x,x,x,x,x,x,x\n", rows=np.c_[np.ones(4), VALUES]), ["--data.columns=[1,2,3,4,5,6]"]),
        (table("", rows=VALUES.T), ["--data.time_axis=1"]),
    ],
    ids=["repeated", "formulas", "two rows", "dialect", "numbers", "positions", "across"],
)
def test_recall_takes_the_table_that_fit_took_and_what_it_wrote(command, text, options):
    Path("a.csv").write_text(text)
    fit(command, "a.csv", *options)
    recalled(command, "a.csv", out="b.csv")
    for cue in ("a.csv", "b.csv", "out.npy"):
        np.testing.assert_allclose(
            recalled(command, cue, out="out.npy" if cue != "out.npy" else "c.npy"), VALUES, atol=1e-9
        )


def test_recall_takes_the_several_sequences_that_it_wrote(command):
    np.save("a.npy", VALUES)
    np.save("b.npy", 2 + VALUES[:3] ** 2)
    fit(command, "[a.npy,b.npy]")
    result = tpc.recall(tpc.load(last_checkpoint()), [VALUES, 2 + VALUES[:3] ** 2])
    for name in ("both.csv", "both.npy"):
        result.save(name)
        np.testing.assert_allclose(recalled(command, name), np.load(result.save("saved.npy")), atol=1e-3)


def test_written_counts_are_not_binned_again(command):
    np.savetxt("a.txt", [0.2, 0.3, 1.1, 2.9, 4.2])
    fit(command, "a.txt", "--data.bin_width=0.5")
    for name in ("b.csv", "b.npy"):
        recalled(command, "a.txt", out=name)
        assert recalled(command, name).shape == (9, 1)


def test_an_earlier_run_keeps_the_columns_that_it_learned(command):
    values = np.c_[0.1 * np.arange(4), VALUES[:, :2]]
    Path("a.csv").write_text(table("s,mV,pA\n", rows=values))
    fit(command, "a.csv")
    contents = checkpoints.read(last_checkpoint())
    del contents["config"]["data"]["init_args"]["scale"]
    contents["tpc"]["format_version"] = 1
    checkpoints.write(contents, last_checkpoint())
    Path("a.csv").write_text(table("time,voltage,current\ns,mV,pA\n", rows=values))  # which gave those names then
    command("validate", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=again")
    assert metrics("again")["val/mse_online"] == metrics()["val/mse_online"]
    assert recalled(command, "a.csv").shape == (4, 3)


def test_an_ensembles_recall_of_unequal_lengths_is_saved():
    memory, sequences = tpc.TPC((6,), members=2, init="uniform"), [torch.rand(4, 6), torch.rand(2, 6)]
    result = tpc.recall(memory, sequences)
    saved = np.load(result.save("a.npy"))
    assert saved.shape == (2, 2, 4, 6) and np.isnan(saved[:, 1, 2:]).all()
    np.testing.assert_array_equal(saved[:, 1, :2], result.frames[1])


@pytest.mark.plots
def test_a_dim_stack_of_planes_is_drawn_in_its_range_and_recalled(command):
    tifffile.imwrite("a.tif", counts := noise(5, 2, 8, 8).astype("u2"), imagej=True, metadata={"axes": "TCYX"})
    assert "pictures draw that range" in fit(command, "a.tif").err
    sheet = np.asarray(Image.open(only_run() / "recall" / "val-epoch-00001.png").convert("L"))
    assert ((sheet > 40) & (sheet < 215)).mean() > 0.3
    np.testing.assert_allclose(recalled(command, "a.tif") * 65535, counts, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("santafe_laser.npy", ["--data.length=200"]),
        ("JSB_Chorales.mat", ["--data.key=testdata", "--data.sequences=2"]),
        ("MackeviciusData.mat", ["--data.key=NEURAL", "--data.time_axis=1"]),
        ("songbird_spikes.txt", ["--data.bin_width=0.1"]),
    ],
)
def test_each_real_recording_goes_from_fit_to_recall_and_back(command, shared, name, options):
    fit(command, path := shared / "data" / "recordings" / name, *options)
    first = recalled(command, path, "--mode=online")
    recalled(command, path, "--mode=online", out="out.csv")
    for cue in ("out.npy", "out.csv"):
        assert recalled(command, cue, "--mode=online", out="again.npy").shape == first.shape
    if "spikes" in name:
        assert tpc.read_sequence(path, bin_width=0.1).sum() == 3336
        assert "set bin_width" in fit(command, path, "--data.length=500", "--trainer.default_root_dir=b", status=2).err


@pytest.mark.plots
@pytest.mark.parametrize("units", [1, 1000])
def test_an_error_shows_in_a_raster_whatever_the_other_channels_do(units):
    truth = torch.zeros(3000, 300)
    truth[::7, 200], truth[::5, 290] = 1, units
    wrong = truth.clone()
    wrong[1501, 200] = 1

    def dark_red(recalled):
        red, green, _ = np.asarray(as_image(draw_sheet({"truth": [truth], "offline": [recalled]}))).transpose(2, 0, 1)
        return ((red > 90) & (green < 30)).sum()

    assert dark_red(wrong) > dark_red(truth)


@pytest.mark.plots
def test_labels_that_no_font_has_are_said_once(recwarn):
    fonts._say_once.cache_clear()
    for names in (["\U00017000", "$x^"], ["\U00017001", "µV"]):
        as_image(draw_sheet({"truth": [torch.rand(5, 2)]}, names))
    assert [str(note.message)[:17] for note in recwarn] == ["No installed font"]
    assert len(fonts.families_for("\U0001d400")) == 2  # a bold A, which another of matplotlib's own fonts has


def test_errors_of_zero_and_of_rounding_lie_on_one_floor():
    axis = plots.Figure().subplots()
    plots.plot_errors(
        axis, {"a": ([1, 2, 3, 4], [0.1, 1e-15, 0, 3e-14])}, floor := plots.rounding_floor(1, torch.float32)
    )
    assert (list(axis.lines[0].get_ydata()), axis.get_yscale()) == ([0.1, floor, floor, floor], "log")


def test_the_demo_shows_its_learning(command):
    command("fit", "--config=quickstart")
    curve = checkpoints.read(last_checkpoint())["tpc"]["energy_curve"]
    memory, digits = tpc.TPC((1, 28, 28)), MNISTDataModule(None, length=16, seed=1).stored
    energies = tpc.memorize(memory, digits, 20, lr=1.0)
    assert curve[:4] == [[at, pytest.approx(energies[at], rel=1e-3)] for at in (0, 1, 4, 16)]
    assert (only_run() / "curves.png").is_file() and (only_run() / "learned" / "weights.png").is_file()


@pytest.mark.slow
@pytest.mark.plots
def test_what_a_hidden_layer_has_learned_is_drawn(command):
    command("fit", "--config=moving_bar_two_layer", "--trainer.max_epochs=3")
    logged = {key for one in wandb_records(only_run()) if one["type"] == "history" for key in one["history"]["item"]}
    assert {key.partition(".")[0] for key in logged} >= {"learned/weights", "learned/states"}
    traced = tpc.trace(tpc.load(last_checkpoint()), torch.rand(2, 6, 1, 5, 5), by_step=True)
    assert Image.open(traced.save("a.png")).width == Image.open(only_run() / "learned" / "states.png").width


@pytest.mark.plots
def test_receptive_fields_are_the_weights():
    readout = torch.zeros(36, 3)
    readout[0, 1], readout[35, 1], readout[7, 2] = 5, -5, 1
    picture = tpc.draw_weights(tpc.TPC.from_weights([torch.eye(3), readout], frame_shape=(6, 6)), count=1)
    assert [picture.getpixel(place) for place in [(5, 24), (40, 60), (72, 91)]] == [
        (213, 94, 0),
        (255, 255, 255),
        (0, 114, 178),
    ]
    with pytest.raises(tpc.InputError, match="no weights"):
        tpc.draw_weights(tpc.Hopfield((2,)))
