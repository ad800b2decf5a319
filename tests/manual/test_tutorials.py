"""Each tutorial, from its first command to its picture."""

import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from PIL import Image

from tests.manual.pages import blocks, commands, read, run_python, shell_lines
from tests.runs import REPOSITORY, metrics, python
from tests.sweeps.sweeping import results
from tests.tracking.conftest import logged_out, server  # noqa: F401

SWEEP = "docs/tutorials/sweep.md"


def follow(name, command):
    """Runs a tutorial's commands. Returns what each of ours printed, and the folder of each fit."""
    printed, folders = [], []
    for words in shell_lines(f"docs/tutorials/{name}.md"):
        if words[1].startswith("examples/"):
            runpy.run_path(str(REPOSITORY / words[1]))
            continue
        printed.append(command(*(word.replace("runs/NAME", folders[-1]) if folders else word for word in words[3:])))
        folders += re.findall(r"^run +(.+)$", printed[-1].out, re.MULTILINE)
    return printed, [Path(folder) for folder in folders]


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+(?:e[-+]\d+)?", text)]


def assert_looks_like(made, shown):
    """At a size at which fonts and rounding no longer matter."""
    one, other = (Image.open(path).convert("L") for path in (made, REPOSITORY / "docs" / "pictures" / shown))
    assert one.size == pytest.approx(other.size, rel=0.03)
    pixels = zip(*(picture.resize((48, 24), Image.Resampling.BOX).tobytes() for picture in (one, other)), strict=True)
    assert sum(abs(a - b) for a, b in pixels) / (48 * 24) < 0.5  # a plot without its curves scores 1.8


def test_your_video(command):
    (single, two_layers, _, noisy), folders = follow("video", command)
    [shown] = blocks("docs/tutorials/video.md", "text")
    assert numbers(single.out)[-5:] == pytest.approx(numbers(shown), rel=0.02)
    assert "Frame 4 equals frame 6" in single.err
    assert numbers(two_layers.out.partition("offline recall")[2])[0] < 1e-8 and numbers(noisy.out)[0] < 1e-6
    assert_looks_like(next(folders[0].glob("recall/*.png")), "video-single-layer.png")
    assert_looks_like("recalled.png", "video-recalled.png")


@pytest.mark.slow
@pytest.mark.plots
def test_a_recording(command):
    (fit, trace), [folder] = follow("recording", command)
    [shown] = blocks("docs/tutorials/recording.md", "text")
    assert numbers(fit.out.partition("stored sequences")[0]) == pytest.approx(numbers(shown), rel=0.1)
    assert "1. frame 250," in trace.out
    assert_looks_like(folder / "forecast.png", "recording-forecast.png")
    assert_looks_like("surprise.png", "recording-surprise.png")


@pytest.mark.slow
@pytest.mark.plots
def test_a_sweep():
    Path("digits.yaml").write_text(blocks(SWEEP, "yaml")[0])
    assert "12 finished" in python("-m", "tpc_lightning", *commands(SWEEP)[0])
    assert_looks_like("runs/digits/results.png", "sweep-results.png")
    errors = {}
    for row in results("runs/digits"):
        errors.setdefault((int(row["model.repeats"]), int(row["data.length"])), []).append(float(row["val/mse_online"]))
    assert max(errors[1, 8]) < 1e-4 < min(errors[10, 128]) < min(errors[1, 128])
    assert Path("runs/digits/report/index.html").is_file()
    *_, (_, _, to_upload) = shell_lines(SWEEP)
    assert len(list(Path().glob(to_upload))) == 12


@pytest.mark.slow
def test_the_sweep_in_wandb(server):  # noqa: F811
    Path("digits.yaml").write_text(blocks(SWEEP, "yaml")[0])
    for length in (8, 32):
        values = {"data.length": length, "model.repeats": 10, "seed_everything": 1}
        given = {key: {"value": value} for key, value in values.items()}
        server.commands.append({"type": "run", "run_id": f"of{length}", "program": "tpc_lightning", "args": given})
    printed = python("-m", "tpc_lightning", *commands(SWEEP)[1], status=1)  # the stand-in hands out only two of the 12
    assert f"{server.url}/lab/tpc_lightning/sweeps/" in printed
    assert [row["status"] for row in results("runs/digits-wandb")] == ["finished"] * 2
    short, long = (server.runs["lab", "tpc_lightning", name].summary["val/mse_online"] for name in ("of8", "of32"))
    assert short < long
    assert all(Path("runs/digits-wandb", name).is_file() for name in ("results.png", "report/index.html"))


@pytest.mark.slow
def test_every_model_of_the_contest_runs(command):
    """On a small task. A benchmark checks the tutorial's figures."""
    sweep = yaml.safe_load(read("configs/sweeps/contest.yaml"))
    assert yaml.safe_load(blocks("docs/tutorials/predict.md", "yaml")[0]) == sweep["parameters"]["model"]["values"]
    small = ["--data.words=2", "--data.batches=1", "--data.batch_size=20", "--trainer.max_epochs=1"]
    small += ["--data.validation_sequences=4", "--data.test_sequences=4", "--data.bits=12", "--test_after_fit=true"]
    for at, model in enumerate(sweep["parameters"]["model"]["values"]):
        args = [json.dumps({"model": model}) if "args_json" in word else word for word in sweep["command"][3:]]
        command(*args, *small, f"--trainer.default_root_dir={at}")
        assert 0 < metrics(str(at))["test/bit_accuracy"] < 1


@pytest.mark.slow
@pytest.mark.plots
def test_your_own_rule():
    plt.close("all")
    errors = run_python("docs/tutorials/own-rule.md")["errors"]
    plt.close("all")
    assert errors[0.0][0] < errors[0.03][0] < errors[0.1][0]
    assert errors[0.0][-1] > errors[0.03][-1] > errors[0.1][-1]
    assert_looks_like("decay.png", "own-rule.png")


def test_the_notebook_has_the_code_of_its_tutorial():
    cells = json.loads(read("docs/tutorials/own-rule.ipynb"))["cells"]
    code = ["".join(cell["source"]) + "\n" for cell in cells if cell["cell_type"] == "code"]
    assert code == blocks("docs/tutorials/own-rule.md", "python")


@pytest.mark.slow
@pytest.mark.plots
def test_a_map(command):
    Path("my_room.txt").write_text(room := blocks("docs/tutorials/map.md", "text")[0])
    (_, planned), _ = follow("map", command)
    cells = room.count("a") + room.count("b")
    assert f"{cells} cells" in read("docs/tutorials/map.md") and "moves from frame 100" in planned.out
    assert (metrics()["test/places"], metrics()["test/shortest_routes"]) == (cells, 1) and metrics()["test/bits"] < 0.01
    assert len(run_python("docs/tutorials/map.md")["graph"]) == cells


@pytest.mark.slow
@pytest.mark.plots
def test_neurons(command):
    (_, decoded), _ = follow("neurons", command)
    shown, _ = blocks("docs/tutorials/neurons.md", "text")
    found, expected = (re.findall(r"^the .*?(\d\S*) +(\d\S*)", text, re.MULTILINE) for text in (decoded.out, shown))
    assert len(found) == 3 and np.array(found, float) == pytest.approx(np.array(expected, float), rel=0.1)
