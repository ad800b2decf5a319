"""The manual's commands and code, run as they are written."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image

import tpc_lightning as tpc
from tests.runs import REPOSITORY, last_checkpoint, metrics
from tests.sample_data import noise, write_video

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[3:] for line in lines if line.startswith("python -m tpc_lightning")]


@pytest.fixture
def walk():
    frames = noise(12, 32, 48, 3)
    Image.fromarray(frames[0]).save("first.png")
    return write_video(Path("walk.mp4"), frames)


def test_the_guide_to_own_data(command, walk):
    first, *replays, two_layers, way_out = commands("docs/own-data.md")
    command(*first)
    for args in replays:
        command(*(last_checkpoint() if "NAME" in word else word for word in args))
    command(*two_layers, "--trainer.default_root_dir=hidden")
    assert metrics("hidden")["val/mse_offline"] < 1e-7
    command(*way_out, "--trainer.default_root_dir=hopfield")
    assert metrics()["val/mse_offline"] == metrics("hopfield")["val/mse_offline"] == 0
    assert tpc.read_sequence("recalled.gif").shape == tpc.read_sequence("recalled.mp4").shape == (12, 3, 32, 48)


def test_the_readmes_python(walk):
    names = {}
    exec(blocks("README.md", "python")[0], names)
    assert names["result"].mse < 1e-6
    assert tpc.recall(names["single"], names["clip"]).mse < 1e-6


def test_adding_a_data_set_and_a_memory(command, tmp_path, monkeypatch):
    Path("mine.py").write_text("\n".join(blocks("docs/architecture.md", "python")))
    monkeypatch.syspath_prepend(tmp_path)
    for at, args in enumerate(commands("docs/architecture.md")):
        command(*args, f"--trainer.default_root_dir={at}")
        assert metrics(str(at))["val/mse_offline"] < metrics(str(at))["val/mse_copy"] / 1000
    assert tpc.load(last_checkpoint("1"), memory_class=__import__("mine").Nearest).pairs.shape == (2, 15, 784)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
