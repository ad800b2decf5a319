import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import tpc_lightning as tpc
from tests.runs import assert_same_weights, last_checkpoint, metrics, only_run, wandb_records
from tests.sample_data import noise
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.runs.config_files import SHIPPED, read_yaml

QUICK = ("fit", "--config", "quickstart")


# The most that the online and offline MSE may be on the sample files, and what makes the run smaller.
PERFECT, ROUNDING = (0, 0), (1e-9, 1e-9)
SHIPPED_BOUNDS = {
    "binary": (PERFECT, []),
    "cifar10": (ROUNDING, []),
    "emnist": (ROUNDING, []),
    "files": (PERFECT, []),
    "files_one_shot": (PERFECT, []),
    "files_two_layer": (ROUNDING, []),
    "letters": (PERFECT, []),
    "mnist": (ROUNDING, []),
    "mnist_mcahn": ((0.02, 0.14), []),  # the paper's baseline loses its way offline
    "mnist_two_layer": ((3e-4, 6e-4), []),
    "moving_bar": (PERFECT, []),
    "moving_bar_two_layer": (ROUNDING, []),
    "moving_mnist": (ROUNDING, ["--data.sequences=8", "--trainer.max_epochs=10"]),
    "quickstart": (ROUNDING, []),
    "rotating_digits": ((1e-3, 2e-3), ["--data.sequences=2", "--trainer.max_epochs=150"]),
    "ucf101": (ROUNDING, ["--trainer.max_epochs=10"]),
}


# These need other data, and are run beside the tests of their features.
PREDICTING = {"chorales", "copy", "delayed_response", "grid_cells", "room", "spikes", "spikes_map", "symbols"}
PREDICTING |= {"series", "series_lateral", "series_traces", "text", "files_predict", "moving_mnist_predict"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "config",
    sorted(path for path in SHIPPED.glob("*.yaml") if path.stem not in PREDICTING),
    ids=lambda path: path.stem,
)
def test_every_shipped_config_memorizes(config, command, root):
    np.save("clip.npy", noise(5, 12, 12))
    (online, offline), smaller = SHIPPED_BOUNDS[config.stem]
    data = read_yaml(config)["data"]["init_args"]
    places = [f"--data.{key}={place}" for key, place in {"root": root, "path": "clip.npy"}.items() if key in data]
    printed = command("fit", "--config", config, *places, *smaller, "--trainer.check_val_every_n_epoch=10000")
    assert metrics()["val/mse_online"] <= online < metrics()["val/mse_copy"] / 5
    assert metrics()["val/mse_offline"] <= offline
    assert Path(printed.out.rpartition("picture")[2].split()[0]).is_file()
    assert tpc.load(last_checkpoint()).numbers_stored > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quickstart", "mnist", "moving_mnist", "cifar10", "ucf101"])
def test_the_main_configs_memorize_real_data(name, command, shared):
    command("fit", "--config", name, "--data.root", shared / "data", "--seed_everything", 7)
    assert max(metrics()["val/mse_online"], metrics()["val/mse_offline"]) < 1e-6 < metrics()["val/mse_copy"]


@pytest.mark.plots
def test_the_run_folder_and_the_wandb_run(command, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "from-variable")
    command(*QUICK, "--model.repeats=1", "--trainer.max_epochs=7", "--wandb.tags=[a,b]", "--wandb.group=g")
    run, final = only_run(), metrics()
    digits = MNISTDataModule(None, length=16, seed=1).stored
    memory = tpc.load(last_checkpoint())
    assert final["val/mse_copy"] == pytest.approx(float(digits.diff(dim=1).square().mean()))
    assert final["val/mse_offline"] == pytest.approx(tpc.recall(memory, digits).mse, rel=1e-5)
    assert [row["epoch"] for row in csv.DictReader((run / "metrics.csv").read_text().splitlines())] == ["5", "7"]
    assert json.loads((run / "run.json").read_text())["path"] == "basis+solve"
    by_position = np.loadtxt(run / "mse_by_position.csv", delimiter=",", skiprows=1)
    assert by_position[:, 1] == pytest.approx(tpc.trace(memory, digits).surprise[0].numpy(), rel=1e-4)

    records = wandb_records(run)
    by_type = {
        kind: [record[kind] for record in records if record["type"] == kind] for kind in ("run", "history", "artifact")
    }
    started, history = by_type["run"][0], [row["item"] for row in by_type["history"]]
    assert (started["project"], started["run_group"], started["tags"]) == ("from-variable", "g", ["a", "b"])
    config = started["config"]["update"]
    assert yaml.safe_load((run / "config.yaml").read_text()).items() <= config.items()
    assert [config[key] for key in ("memory", "rule", "dataset", "length", "seed")] == [
        "TPC",
        "normalized",
        "MNIST",
        16,
        1,
    ]
    assert [row["epoch"] for row in history if "val/mse_offline" in row] == [5, 7]
    latest = {key: value for row in history if row["epoch"] == 7 for key, value in row.items()}
    assert latest["val/mse_offline"] == pytest.approx(final["val/mse_offline"])
    [files] = run.glob("wandb/offline-run-*/files")
    for key in ("sheet", "video", "mse_by_position"):
        assert np.asarray(Image.open(files / latest[f"recall/{key}.path"]).convert("L")).std() > 20
    [entry] = by_type["artifact"][0]["manifest"]["contents"]
    assert_same_weights(entry["local_path"], last_checkpoint())


@pytest.mark.slow
def test_a_runs_config_repeats_it_and_the_seed_picks_the_data(command):
    command(*QUICK, "--trainer.max_epochs=1")
    config = only_run() / "config.yaml"
    assert read_yaml(config)["model"]["repeats"] == metrics()["passes"] == 1000
    command("fit", "--config", config, "--trainer.default_root_dir=same")
    command("fit", "--config", config, "--trainer.default_root_dir=other", "--seed_everything=2")
    assert_same_weights(last_checkpoint(), last_checkpoint("same"))
    assert metrics("other")["val/mse_copy"] != metrics()["val/mse_copy"]


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_stacked_configs_from_windows_and_interpolation(command, capsys, encoding):
    Path("my settings.yaml").write_text(
        "model:\r\n  lr: 1e-4\r\ntrainer:\r\n  max_epochs: ${data.init_args.length}\r\n", encoding, newline=""
    )
    with pytest.raises(SystemExit):
        command(*QUICK, "--config", "my settings.yaml", "--data.length", 5, "--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["lr"] == 1e-4
    command(*QUICK, "--config", "my settings.yaml", "--data.length", 5)
    assert metrics()["epoch"] == 5


def test_validate_test_and_predict_need_only_the_checkpoint(command):
    command(*QUICK, "--trainer.precision=64")
    for name in ("validate", "test", "predict"):
        command(
            name,
            "--ckpt_path",
            last_checkpoint(),
            "--trainer.default_root_dir",
            name,
            *["--model.steps=20"] * (name == "predict"),
        )
    assert metrics("validate")["val/mse_offline"] == metrics()["val/mse_offline"] < 1e-20
    assert metrics("test")["test/mse_offline"] > 0.01
    recalled = np.load(only_run("predict") / "recall" / "00000-offline.npy")
    assert recalled.shape == (21, 1, 28, 28)
    np.testing.assert_allclose(recalled[:16], MNISTDataModule(None, length=16, seed=1).stored[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "memory",
    [
        ["--model.rule=exact"],
        ["--model.memory=Hopfield", "--model.memory.similarity=cosine", "--model.memory.beta=500"],
    ],
)
def test_init_from_adds_new_data_once(command, memory):
    command(*QUICK, *memory, "--data.sequences=2", "--data.batch_size=1", "--data.length=4")
    command(
        *QUICK,
        *memory,
        "--model.init_from",
        last_checkpoint(),
        "--seed_everything=5",
        "--data.length=4",
        "--trainer.default_root_dir=more",
    )
    both = tpc.load(last_checkpoint("more"))
    for options in ({"sequences": 2, "seed": 1}, {"seed": 5}):
        assert tpc.recall(both, MNISTDataModule(None, length=4, **options).stored).mse < 1e-9
    assert both.numbers_stored == 2 * 9 * 784


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--data.lenght=3"], "no setting data.lenght"),
        (["--trainer.max_epoch=3"], "did you mean trainer.max_epochs?"),
        (["--model.memory.hiden=[3]"], "no setting model.memory.hiden"),
        (["--model.memory.prior=sparse", "--model.memory.prior.strength=1"], "put --model.memory.prior Sparse before"),
        (["--config", '{"model": {"rate": 1}}'], "no setting model.rate"),
        (["--config", "nowhere.yaml"], "no file nowhere.yaml"),
        (["--config", "{model: [}"], "not valid YAML"),
        (["--data.length=-3"], "data.length is -3"),
        (["--data.length=many"], "data.length is many"),
        (["--data.length=300"], "has 256 but 300 are needed"),
        (["--data.root=empty", "--data.download=false"], "MNIST is missing"),
        (["--model.lr=.nan"], "lr is nan"),
        (["--model.rule=oja"], "choose one of hebbian, normalized, adam, lateral, exact"),
        (["--model.rule=hebbian"], "lower lr (now 1)"),
        (["--model.lr=2.01", "--trainer.max_epochs=1"], "lower lr (now 2.01)"),
        (["--model.lr=${nowhere}"], "model.lr cannot be resolved"),
        (["--model.memory.hidden=[2000000]"], "GB are free"),
        (["--trainer.default_root_dir=a file/runs"], "Cannot write a file/runs"),
        (["--trainer.precision=bf16-mixed"], "set it to 32 or 64"),
        (["--seed_everything=-1"], "seed_everything is -1"),
        (["--trainer.gradient_clip_val=1"], "gradient_clip_val"),
        (["--trainer.val_check_interval=5"], "val_check_interval"),
        (["--trainer.max_epochs=-5"], "trainer.max_epochs is -5"),
        (["--trainer.accelerator=abacus"], "abacus"),
        (["--ckpt_path", "a file"], "a file is damaged"),
    ],
)
def test_bad_input_ends_in_a_line_or_two(command, args, message):
    Path("a file").write_text("text")
    error = command(*QUICK, *args, status=2).err.partition("error: ")[2]
    assert message in error
    assert len(error.splitlines()) <= 2
    assert not list(Path().glob("runs/*/metrics.json"))


@pytest.mark.slow
def test_a_checkpoint_that_does_not_fit_is_refused_with_both_shapes_and_left_whole(command, root):
    assert "add --ckpt_path" in command("validate", "--config", "quickstart", status=2).err
    command(*QUICK)
    before = {path: path.read_bytes() for path in only_run().glob("*.*")} | {
        last_checkpoint(): last_checkpoint().read_bytes()
    }
    error = command(
        "fit", "--config", "cifar10", "--data.root", root, "--model.init_from", last_checkpoint(), status=2
    ).err
    assert "(1, 28, 28)" in error and "(3, 32, 32)" in error
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=20", "--model.lr=50", status=2)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_recall_that_overflows_is_reported_and_not_hidden(command):
    printed = command(
        *QUICK, "--model.memory=Hopfield", "--model.memory.separation=polynomial", "--model.memory.degree=3"
    )
    assert json.loads((only_run() / "metrics.json").read_text(), parse_constant=pytest.fail)["val/mse_offline"] is None
    assert "nan" in printed.out or "inf" in printed.out


def test_a_stored_checkpoint_of_each_format_opens_and_goes_on(command):
    folder = Path(__file__).parents[1] / "formats" / "v1"
    bar = torch.zeros(5, 1, 5, 5)
    bar[range(5), 0, [0, 2, 4, 2, 0]] = 1
    assert tpc.recall(tpc.load(folder / "hopfield.ckpt"), bar).mse == 0
    exact = tpc.load(folder / "exact.ckpt")
    tpc.memorize(exact, bar.mT[:3], rule="exact")
    assert tpc.recall(exact, bar[:3]).mse < 1e-10
    command("fit", "--ckpt_path", folder / "run.ckpt", "--trainer.max_epochs=6")
    command("fit", "--config", folder / "config.yaml", "--trainer.max_epochs=6", "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))


@pytest.mark.parametrize(("version", "name"), [(2, "run"), (2, "two_layer"), (3, "run")])
@pytest.mark.slow
def test_stored_runs_of_later_formats_go_on(command, version, name):
    folder = Path(__file__).parents[1] / "formats" / f"v{version}"
    assert torch.load(folder / f"{name}.ckpt")["tpc"]["format_version"] == version
    command("fit", "--ckpt_path", folder / f"{name}.ckpt", "--trainer.max_epochs=6")
    command("fit", "--config", folder / f"{name}.yaml", "--trainer.max_epochs=6", "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))


@pytest.mark.parametrize(
    ("settings", "first", "then"),
    [
        ("--config=files --data.path=my|rhythm.npy", "offline recall", "recall"),
        ("--config=files_one_shot --data.path=clips", "offline recall", "recall"),
        ("--config=symbols --data.path=lines", "offline recall", "recall"),
        ("--config=quickstart --model.memory=CopyLast", "offline recall", "validate"),
        ("--config=series --data.path=my|rhythm.npy --model.lr=0.2", "held-out NMSE", "recall"),
        ("--config=text --data.path=words.txt --model.memory.width=8", "test set", "recall"),
        ("--config=quickstart --model.repeats=1", "offline recall", "validate"),
        ("--config=quickstart --model.repeats=1 --data.validation_sequences=1", "stored sequences", "test"),
    ],
)
@pytest.mark.slow
def test_a_fit_leads_with_its_jobs_metric_and_ends_with_a_command_that_runs(command, settings, first, then):
    np.save("my rhythm.npy", np.random.default_rng(0).normal(size=(120, 3)))
    for folder in "clips", "lines":
        Path(folder).mkdir()
    for seed in 1, 2:
        np.save(f"clips/{seed}.npy", noise(4, 1, 8, 8, seed=seed))
        Path(f"lines/{seed}.txt").write_text(f"{seed} elephants")
    Path("words.txt").write_text(" ".join(np.random.default_rng(0).choice(["ab", "cab", "bad", "a"], 3000)))
    arguments = [word.replace("|", " ") for word in settings.split()]
    lines = command("fit", *arguments, "--trainer.max_epochs=1").out.splitlines()
    label, *_, name = (words := shlex.split(lines[-1]))[:5]
    assert lines[0].startswith(first) and (label, name) == ("next", then)
    command(*words[4:])
