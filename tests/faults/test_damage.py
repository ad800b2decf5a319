"""Files with a block of zeros in them, and locks that outlive their process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from filelock import SoftFileLock

import tpc_lightning as tpc
from tests.runs import PATIENCE, REPOSITORY, last_checkpoint, quiet_trainer
from tpc_lightning.base import locks
from tpc_lightning.base.errors import in_one_line
from tpc_lightning.experiments.paper import runner


def zero_a_block(path, share=0.5, size=512):
    content = bytearray(Path(path).read_bytes())
    first = int(share * len(content))
    assert any(content[first : first + size])
    content[first : first + size] = bytes(size)
    Path(path).write_bytes(content)


@pytest.mark.slow
def test_damaged_tensors_are_refused_on_every_way_in(command):
    command("fit", "--config=quickstart")
    module = tpc.MemoryModule.load_from_checkpoint(path := last_checkpoint())
    zero_a_block(path)
    ways = [
        tpc.load,
        tpc.MemoryModule.load_from_checkpoint,
        lambda path: quiet_trainer().validate(module, [torch.rand(1, 2, 1, 28, 28)], ckpt_path=path),
    ]
    for way in ways:
        with pytest.raises(tpc.InputError, match="is damaged"):
            way(path)
    torch.save(torch.rand(100, 100), "frames.pt")
    zero_a_block("frames.pt")
    with pytest.raises(tpc.InputError, match="is damaged"):
        tpc.read_sequence("frames.pt")


def test_a_file_that_was_saved_without_checksums_is_read():
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(frames := torch.rand(9, 9), "frames.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert torch.equal(tpc.read_sequence("frames.pt"), frames)


def test_a_damaged_point_of_the_paper_counts_as_missing():
    torch.save({"frames": torch.rand(100, 100)}, "point.pt")
    assert runner._kept(Path("point.pt")) is not None
    zero_a_block("point.pt")
    assert runner._kept(Path("point.pt")) is None


@pytest.mark.slow
def test_a_damaged_kernel_is_compiled_again():
    script = "import torch, tpc_lightning as tpc; print(tpc.memorize(tpc.TPC((40,)), torch.eye(40), 3, 'adam')[-1])"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path.cwd()), "PYTHONPATH": str(REPOSITORY)}

    def fit():
        options = {"env": environment, "capture_output": True, "text": True, "timeout": PATIENCE, "check": True}
        return subprocess.run([sys.executable, "-c", script], **options)

    first = fit()
    [machine_code] = Path().rglob("*.nbc")
    zero_a_block(machine_code, 0.02, 4096)
    mended, later = fit(), fit()
    assert "is damaged" in mended.stderr and "Compiling" in mended.stderr and not later.stderr
    assert first.stdout == mended.stdout == later.stdout


def test_a_lock_that_outlives_its_process_is_named(monkeypatch):
    monkeypatch.setattr(locks, "FileLock", SoftFileLock)  # as on a file system with no flock
    with SoftFileLock(file := Path("a.lock")):
        with pytest.raises(TimeoutError) as waited, SoftFileLock(file, 0.1):
            pass
        assert "delete a.lock" in in_one_line(waited.value)
        with pytest.raises(tpc.InputError, match=r"Busy\..*delete a\.lock"), locks.exclusively(file, "Busy."):
            pass
