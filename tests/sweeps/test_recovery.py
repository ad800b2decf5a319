"""Sweeps that go on after their files were damaged, deleted or edited."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest

import tpc_lightning as tpc
from tests.runs import finish, started, wait_for
from tests.sweeps.sweeping import COMMAND, SWEEP, results, write_sweep
from tpc_lightning.experiments.sweeps import local, worker
from tpc_lightning.experiments.sweeps.ledger import Ledger
from tpc_lightning.experiments.sweeps.spec import read_sweep
from tpc_lightning.runs.config_files import read_yaml

ON_BASE = [*COMMAND[:-2], "--config", "base.yaml", *COMMAND[-2:]]


class InThisProcess:
    """A worker process that has done its work by the time that it is started."""

    exitcode, sentinel = 0, None

    def __init__(self, target, args):
        self.start = lambda: worker._take_trials(Ledger(args[2], args[0]), args[1], args[3], "0")


@pytest.fixture
def sweep(command, monkeypatch):
    """Sweeps these lengths, and returns what was printed."""
    monkeypatch.setattr("tpc_lightning.cli.sweep.worker_context", lambda *_: type("C", (), {"Process": InThisProcess}))
    monkeypatch.setattr(local, "wait", lambda *args, **options: None)
    Path("base.yaml").write_text("trainer: {max_epochs: 1}\nmodel: {lr: 1.0}")

    def run(lengths, *args, **expected):
        write_sweep({"data.length": {"values": lengths}}, command=ON_BASE)
        return command(*SWEEP[2:], *args, **expected)

    return run


def assert_each_row_is_its_folders(lengths):
    rows = results()
    assert [(int(row["data.length"]), row["status"]) for row in rows] == [(length, "finished") for length in lengths]
    for row in rows:
        assert tpc.load(f"out/{row['folder']}/checkpoints/last.ckpt").preprocessing["frames"] == int(row["data.length"])
    assert len(list(Path("out").glob("trial-????/wandb/offline-run-*"))) == len(lengths)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda text: "", lambda text: text[:-30], lambda text: text[:400] + text[text.index("\n", 500) + 1 :]],
    ids=["emptied", "torn at its end", "torn in its middle"],
)
def test_the_folders_decide_where_the_journal_is_damaged(sweep, damage):
    sweep([3, 4])
    before = results()
    Path("out/journal.log").write_text(damage(Path("out/journal.log").read_text()))
    sweep([5, 4, 3])
    assert [row | {"seconds": 0} for row in results()[:2]] == [row | {"seconds": 0} for row in before]
    assert_each_row_is_its_folders([3, 4, 5])
    assert len(Path("out/report/table.csv").read_text().splitlines()) == 4


def test_results_outlast_their_folders_and_an_edited_base_is_refused(sweep):
    sweep([3])
    before, base = results(), Path("base.yaml").read_text()
    for _ in range(2):
        Path("base.yaml").write_text(base.replace("1.0", "0.5") + "\nseed_everything: 8")
        error = sweep([3, 4], status=2).err
        assert "model.lr (was 1.0, now 0.5)" in error and "seed_everything (was 1, now 8)" in error
        shutil.rmtree("out/trial-0000", ignore_errors=True)
    Path("base.yaml").write_text(base + "\nwandb: {tags: [later]}")
    Path("out/best.yaml").unlink()
    sweep([3])
    assert results() == before
    assert read_yaml(Path("out/best.yaml"))["data"]["init_args"]["length"] == 3


@pytest.mark.slow
def test_a_fault_of_the_machine_is_retried_and_a_failure_on_request(sweep, monkeypatch):
    faults, fit = [ValueError("a bug"), OSError(errno.ESTALE, "Stale file handle")], worker._fit

    def flaky(*args):
        if faults:
            raise faults.pop(0)
        return fit(*args)

    monkeypatch.setattr(worker, "_fit", flaky)
    for _ in range(2):
        assert "--retry-failed" in sweep([3, 4]).err
        assert [row["status"] for row in results()] == ["failed", "finished"]
    sweep([3, 4], "--retry-failed")
    assert_each_row_is_its_folders([3, 4])
    assert not Path("out/trial-0000/error.txt").exists()


@pytest.mark.slow
def test_trials_that_all_failed_are_retried_with_a_mended_base(sweep):
    Path("base.yaml").write_text("trainer: {max_epochs: 1}\nmodel: {lr: 50}")
    sweep([3], status=1)
    Path("base.yaml").write_text("trainer: {max_epochs: 1}")
    sweep([3], "--retry-failed")
    assert read_yaml(Path("out/trial-0000/config.yaml"))["model"]["lr"] == 1
    assert "lower lr" in Path("out/trial-0000.earlier/error.txt").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("system", ["Windows", "a scheduler"])
def test_a_stopped_sweep_saves_its_trial(system):
    write_sweep({"data.length": {"values": [3]}})
    Path("start.py").write_text(
        "from multiprocessing.process import BaseProcess\n"
        "from tpc_lightning.cli.main import main\n"
        "BaseProcess.terminate = BaseProcess.kill  # as on Windows\n"
        "if __name__ == '__main__': raise SystemExit(main())\n"
    )
    endless = ("--trainer.max_epochs=1000000", "--model.repeats=1", "--checkpoint.every_seconds=null")
    with started("start.py", *SWEEP[2:], *endless) as process:
        wait_for(process, "out/trial-0000/metrics.csv")
        send, number = (os.kill, signal.SIGINT) if system == "Windows" else (os.killpg, signal.SIGUSR1)
        send(process.pid, number)
        finish(process, 128 + number)
    assert [row["status"] for row in results()] == ["killed"]
    assert tpc.load("out/trial-0000/checkpoints/last.ckpt").epochs >= 5


@pytest.mark.parametrize(("version", "numbers"), [("v1", [0, 1]), ("v2", [0, 2])])
@pytest.mark.slow
def test_a_stored_sweep_folder_of_each_format_goes_on(command, sweep, version, numbers):
    shutil.copytree(Path(__file__).parents[1] / "formats" / version / "sweep", "out")
    write_sweep({"data.length": {"values": [3, 4, 5]}})
    first, second = Ledger(Path("out"), read_sweep(Path("sweep.yaml"))).trials()
    assert [(trial.number, trial.status) for trial in (first, second)] == [
        (numbers[0], "finished"),
        (numbers[1], "killed"),
    ]
    command(*SWEEP[2:])
    assert [(row["data.length"], row["status"]) for row in results()] == [(length, "finished") for length in "345"]
    assert float(results()[0]["val/mse_offline"]) == first.metrics["val/mse_offline"]


@pytest.mark.slow
@pytest.mark.parametrize(("before", "now"), [("1", "auto"), ("auto", "1")])
def test_a_base_that_is_edited_to_or_from_auto_is_refused(sweep, before, now):
    Path("base.yaml").write_text(f"trainer: {{max_epochs: 1}}\nmodel: {{repeats: {before}}}")
    sweep([3])
    sweep([3])
    Path("base.yaml").write_text(f"trainer: {{max_epochs: 1}}\nmodel: {{repeats: {now}}}")
    assert f"model.repeats (was {before}, now {now})" in sweep([3, 4], status=2).err


def test_a_trial_with_a_damaged_checkpoint_is_retried_from_the_start(sweep):
    sweep([3])
    Path("out/trial-0000/checkpoints/last.ckpt").write_bytes(b"cut")
    for name in ("journal.log", "trial-0000/metrics.json"):
        Path("out", name).unlink()
    sweep([3], status=1)
    sweep([3], "--retry-failed")
    assert_each_row_is_its_folders([3])


@pytest.mark.slow
def test_another_sweep_cannot_take_over_a_folder_whose_record_is_lost(sweep, command):
    sweep([3])
    Path("out/sweep.json").write_text("")
    write_sweep({"model.noise": {"values": [0.1]}}, command=ON_BASE)
    assert "holds a sweep over data.length" in command(*SWEEP[2:], status=2).err
    sweep([3])
