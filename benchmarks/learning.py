"""Whether the configs that take minutes still learn what the manual says. Each runs on its first seed."""

import csv
import json
import re
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import torch
import yaml

import tpc_lightning as tpc

from .commands import command
from .timing import print_header, print_row, verdict

_REPOSITORY = Path(__file__).resolve().parents[1]
_DATA = _REPOSITORY.parent / "shared" / "data"
#: What was measured, its value, and the range that passes.
Result = tuple[str, float, float, float]


def run() -> bool:
    print_header("Case", "Result", "Passes from", "To", "")
    cases, passed = [_contest, _grid_cells, _lateral, *([_chorales, _decoder] if _DATA.is_dir() else [])], True
    for case in cases:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for name, value, low, high in case():
                print_row(name, f"{value:.4g}", f"{low:g}", f"{high:g}", verdict(low <= value <= high))
                passed &= low <= value <= high
    return passed


def _fit(*args: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as root:
        subprocess.run(command("fit", *args, f"--trainer.default_root_dir={root}"), check=True, capture_output=True)
        return json.loads(next(Path(root).glob("*/metrics.json")).read_text())


def _contest() -> Iterator[Result]:
    """Each row of the manual's table is met within 0.1, and only the two credits through time solve the task."""
    sweep = yaml.safe_load((_REPOSITORY / "configs/sweeps/contest.yaml").read_text())
    sweep["parameters"]["seed_everything"]["values"] = [1]
    Path("first.yaml").write_text(yaml.safe_dump(sweep))
    options = ["--workers=2", "--out=contest", "--test_after_fit=true"]
    subprocess.run(command("sweep", "first.yaml", *options), check=True, capture_output=True)
    page = (_REPOSITORY / "docs/results/accuracy.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\| ([^|]+) \| (\d\.\d+) ±", page, re.MULTILINE)
    rows = csv.DictReader(Path("contest/results.csv").read_text().splitlines())
    for at, ((name, mean), row) in enumerate(zip(shown, rows, strict=True)):
        low, high = 0.999 if at in (1, 2) else float(mean) - 0.1, min(float(mean) + 0.1, 1 if at else 0.95)
        yield f"`copy`, {name}: bits right", float(row["test/bit_accuracy"]), low, high


def _grid_cells() -> Iterator[Result]:
    scores = _fit("--config=grid_cells", "--trainer.max_epochs=5", "--data.mapped_walks=3000")
    yield "`grid_cells`, 5 epochs: position error", scores["heldout/position_error"], 0, 0.13
    yield "Its grid score", scores["heldout/grid_score"], 0.8, torch.inf
    yield "Its fields", scores["heldout/grid_fields"], 3, torch.inf


def _lateral() -> Iterator[Result]:
    """Only three of the eight directions are ever met, and one of them is a thousand times weaker."""
    torch.manual_seed(0)
    sources = torch.randn(100_001, 3, dtype=torch.float64)
    mixing = torch.linalg.qr(torch.randn(8, 3, dtype=torch.float64)).Q.T * torch.tensor([[1], [0.1], [0.001]])
    frames, memory = ((sources[1:] + 0.8 * sources[:-1]) @ mixing).float(), tpc.TPC((8,))
    tpc.memorize(memory, frames, rule="lateral", fast=False)
    inputs, targets = frames[:-1].double(), frames[1:].double()
    best = inputs @ mixing.T @ torch.linalg.lstsq(inputs @ mixing.T, targets).solution
    excess = (inputs @ memory.dense_weights()[0].double().T - best).square().mean() / (targets - best).square().mean()
    yield "`lateral` in the plain loop, 100,000 frames: distance from least squares", float(excess), 0, 1e-6


def _chorales() -> Iterator[Result]:
    short = ["--trainer.max_epochs=10", "--trainer.check_val_every_n_epoch=10", "--test_after_fit=true"]
    fit = ["--config=chorales", f"--data.path={_DATA / 'recordings/JSB_Chorales.mat'}", *short]
    yield "`chorales`, 10 epochs: nats", _fit(*fit)["test/nll"], 0, 8.55
    gru = ["--model.memory=RNN", "--model.memory.hidden=256", "--model.lr=0.01"]
    yield "The same with a GRU", _fit(*fit, *gru)["test/nll"], 0, 8.6


def _decoder() -> Iterator[Result]:
    with patch.object(sys, "argv", ["convolutional_decoder.py", str(_DATA)]):
        names = runpy.run_path(str(_REPOSITORY / "examples/convolutional_decoder.py"))
    share = names["result"].mse / float(names["clips"].var((0, 1)).mean())
    yield "A convolutional decoder: MSE over the variance", share, 0, 0.1
