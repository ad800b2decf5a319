"""The commands and code of the README and the guides, run as they are written."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.manual.pages import blocks, commands, read, run_python
from tests.runs import REPOSITORY, last_checkpoint, metrics
from tests.sample_data import noise, write_video
from tpc_lightning.cli.list import JOBS
from tpc_lightning.runs.config_files import shipped_configs


@pytest.fixture
def walk():
    frames = noise(12, 32, 48, 3)
    Image.fromarray(frames[0]).save("first.png")
    return write_video(Path("walk.mp4"), frames)


@pytest.mark.slow
def test_the_guide_to_own_data(command, walk):
    first, *replays, two_layers, way_out = commands("docs/how-to/replay.md#Your own files")
    command(*first)
    for args in replays:
        command(*(last_checkpoint() if "NAME" in word else word for word in args))
    command(*two_layers, "--trainer.default_root_dir=hidden")
    assert metrics("hidden")["val/mse_offline"] < 1e-7
    command(*way_out, "--trainer.default_root_dir=hopfield")
    assert metrics()["val/mse_offline"] == metrics("hopfield")["val/mse_offline"] == 0
    assert tpc.read_sequence("recalled.gif").shape == tpc.read_sequence("recalled.mp4").shape == (12, 3, 32, 48)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["reference/metrics", "how-to/python"])
def test_the_commands_on_held_out_data_and_schedulers(command, page):
    [args] = commands(f"docs/{page}.md")
    command(*args)
    assert ("test/mse_online" in metrics()) == (page == "reference/metrics") and metrics()["val/mse_online"] < 0.01


def test_the_readmes_jobs_start_where_list_does_and_its_first_one_replays(command, walk):
    jobs = [one.split() for one in re.findall(r"\| `(fit .*?)` \|", read("README.md"))]
    assert {job[2] for job in jobs} == {names.split()[0] for names in JOBS.values()} - {"quickstart"}
    fit, sweep = commands("README.md")
    assert fit[2] in shipped_configs() and sweep[1] in shipped_configs("sweeps")
    command(*jobs[0])
    assert metrics()["val/mse_offline"] < 1e-7


def test_the_readmes_python(walk):
    names = run_python("README.md")
    assert names["result"].mse < 1e-6
    assert tpc.recall(tpc.load("walk.ckpt"), names["clip"]).mse < 1e-6


def test_the_animation_of_the_replay_network():
    names = runpy.run_path(str(REPOSITORY / "examples" / "noisy_cue.py"))
    assert names["result"].mse < 2e-3
    with Image.open("noisy_cue.gif") as made, Image.open(REPOSITORY / "docs/pictures/noisy_cue.gif") as shown:
        assert (made.size, made.n_frames) == (shown.size, shown.n_frames)


def test_the_rule_in_ten_lines_is_ours():
    assert len(blocks("docs/models/tpc.md", "python")[0].splitlines()) == 10
    names = run_python("docs/models/tpc.md")
    torch.testing.assert_close([names["W_H"], names["W_F"]], names["memory"].dense_weights(), atol=1e-9, rtol=0)
    untrained = tpc.TPC(**names["memory"].arguments(), seed=names["memory"].seed).dense_weights()
    assert all((new - old).abs().max() > 1e-3 for new, old in zip([names["W_H"], names["W_F"]], untrained, strict=True))


@pytest.mark.parametrize("slot", range(4), ids=["likelihood", "recurrence", "decoder", "prior"])
@pytest.mark.slow
def test_each_slots_example_stands_alone_and_learns(slot):
    code, names, frames = blocks("docs/how-to/extend.md", "python")[slot], {}, torch.rand(5, 4, 4)
    exec(code, names)
    [example] = (value for name, value in names.items() if name.startswith("with_"))
    assert len(code.splitlines()) < 15 and example(frames).mse < frames.var() / 20


@pytest.mark.slow
def test_adding_a_rule_a_data_set_and_a_memory(command, tmp_path, monkeypatch):
    Path("mine.py").write_text("\n".join(blocks("docs/how-to/extend.md", "python")))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    for at, args in enumerate(commands("docs/how-to/extend.md")):
        command(*args, f"--trainer.default_root_dir={at}")
        assert metrics(str(at))["val/mse_offline"] < metrics(str(at))["val/mse_copy"] / 1000
    assert tpc.load(last_checkpoint("2"), memory_class=__import__("mine").Nearest).pairs.shape == (2, 15, 784)


def test_the_deep_networks_of_the_manual_learn_their_scales():
    names = run_python("docs/models/deep.md")
    assert names["result"].mse < 1e-3 and tpc.recall(names["own"], names["rolls"], cue_frames=2).mse < 1e-3
    assert names["cosines"]["readout.0"] == pytest.approx(1, abs=1e-4)
