"""Writing a sweep file, and reading its results."""

import csv
from pathlib import Path

import yaml

COMMAND = [
    "${env}",
    "${interpreter}",
    "-m",
    "tpc_lightning",
    "fit",
    "--config",
    "quickstart",
    "--config",
    "${args_json}",
]
SWEEP = ("-m", "tpc_lightning", "sweep", "sweep.yaml", "--out", "out")


def write_sweep(parameters, **keys):
    content = {"method": "grid", "metric": {"name": "val/mse_offline"}, "parameters": parameters, "command": COMMAND}
    Path("sweep.yaml").write_text(yaml.safe_dump(content | keys))
    return Path("sweep.yaml")


def results(folder="out"):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))
