import runpy
import sys
from pathlib import Path

import pytest

import tpc_lightning as tpc
from tests.runs import REPOSITORY
from tests.sample_data import noise, write_video


def run(name):
    return runpy.run_path(str(REPOSITORY / "examples" / f"{name}.py"), run_name="__main__")


def test_own_video(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["own_video.py", str(write_video(Path("walk.mp4"), noise(9, 48, 64, 3)))])
    assert run("own_video")["result"].mse == 0
    assert tpc.read_sequence("recalled.gif").shape == (9, 3, 64, 64)


@pytest.mark.slow
def test_stock_trainer():
    names = run("stock_trainer")
    assert names["result"].mse < 1e-6
    assert names["trainer"].current_epoch < 500


def test_convolutional_decoder(monkeypatch, root):
    """With three of its epochs. A benchmark runs them all."""
    memorize, curves = tpc.memorize, []
    monkeypatch.setattr(sys, "argv", ["convolutional_decoder.py", str(root)])
    monkeypatch.setattr(tpc, "memorize", lambda *args, **given: curves.append(memorize(*args[:2], 3, **given)))
    run("convolutional_decoder")
    assert curves[0][-1] < curves[0][0] and Path("convolutional_decoder.png").is_file()


def test_decay_rule():
    assert run("decay_rule")["memory"].dense_weights()[0].flatten().tolist() == pytest.approx([0, 0, 0.8, 0])


def test_oddball():
    surprise = run("oddball")["surprise"][1]
    assert surprise[8] > 100 * surprise[:8].max()
    assert Path("oddball.png").is_file()


def test_path_integration():
    assert run("path_integration")["result"].mse < 1e-12
    assert Path("path_integration.png").is_file()


def test_live_stream():
    names = run("live_stream")
    assert names["CHANGE"] == min(names["flagged"]) > max(names["flagged"]) - 5
