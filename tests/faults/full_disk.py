"""Commands on a small disk that fills up. `test_lost_results` runs this where `disk` is such a mount."""

import csv
import json
import os
from contextlib import contextmanager
from pathlib import Path

from tests.warm_start import WarmProcess


@contextmanager
def leaving(pages):
    room = os.statvfs(".")
    Path("filler").write_bytes(bytes((room.f_bavail - pages) * room.f_frsize))
    yield
    Path("filler").unlink()


def command(*args, status=0):
    with WarmProcess(["-m", "tpc_lightning", *map(str, args)], dict(os.environ)) as process:
        printed = process.communicate()[0]
    assert process.returncode == status, printed
    if status:
        said = [line for line in printed.splitlines() if not line.startswith(("W&B is", "memorizing", "trials"))]
        assert len(said) == 1 and "free some space" in said[0], printed
    return printed


def resume_a_fit(free_pages):
    command("fit", "--config=quickstart", "--trainer.max_epochs=2")
    [last] = Path().glob("runs/*/checkpoints/last.ckpt")

    def files():
        return {path: path.read_bytes() for path in [last, *last.parents[1].glob("*.*")]}

    before = files()
    for pages in free_pages:
        with leaving(pages):
            assert "The run is as it was" in command("fit", "--ckpt_path", last, "--trainer.max_epochs=4", status=2)
        assert files() == before
    assert json.loads(before[last.parents[1] / "metrics.json"])["epoch"] == 2


def go_on_with_a_sweep(free_pages):
    fit = ["fit", "--config=quickstart", "--trainer.max_epochs=1", "--config", "${args_json}"]
    grid = {"method": "grid", "parameters": {"data.length": {"values": [3, 4, 5]}}, "command": fit}
    Path("sweep.yaml").write_text(json.dumps(grid))
    for pages in free_pages:
        with leaving(pages):
            command("sweep", "sweep.yaml", "--out=out", status=2)
    command("sweep", "sweep.yaml", "--out=out")
    rows = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert [(row["data.length"], row["status"]) for row in rows] == [(length, "finished") for length in "345"]


if __name__ == "__main__":
    os.chdir("disk")
    os.environ.pop("WANDB_SERVICE", None)  # that of the tests cannot see this disk
    resume_a_fit([0, 12])
    go_on_with_a_sweep([60])
