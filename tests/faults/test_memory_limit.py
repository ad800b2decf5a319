"""What does not fit in memory is refused before it is decoded."""

from pathlib import Path

import av
import numpy as np
import pytest

import tpc_lightning as tpc
from tests.runs import python
from tpc_lightning.base import console, memory_limit
from tpc_lightning.reading import video

MB = 10**6


@pytest.fixture(params=["cgroup2", "cgroup"])
def limit(request, monkeypatch, tmp_path):
    """Makes up a SLURM job's control groups, with this many megabytes left in the job's, two levels above the task."""
    new = request.param == "cgroup2"
    Path("groups/job/step/task").mkdir(parents=True)
    Path("cgroup").write_text("0::/slurm/job/step/task\n" if new else "4:memory:/slurm/job/step/task\n1:cpu:/\n")
    Path("mountinfo").write_text(
        "3 2 0:9 / /proc rw - proc proc rw\n"
        f"5 2 0:7 /slurm {tmp_path}/groups rw shared:1 - {request.param} x rw,memory\n"
    )
    monkeypatch.setattr(memory_limit, "_OWN_PROCESS", tmp_path)
    most, used = ("memory.max", "memory.current") if new else ("memory.limit_in_bytes", "memory.usage_in_bytes")

    def leave(megabytes):
        Path("groups/job/step/task", most).write_text("max" if new else str(2**63 - 4096))
        Path("groups/job", most).write_text(f"{(megabytes + 500) * MB}\n")
        Path("groups/job", used).write_text(f"{800 * MB}\n")
        Path("groups/job/memory.stat").write_text(f"anon 5\n{'' if new else 'total_'}inactive_file {300 * MB}\n")

    return leave


def write_clip(name, frames, side):
    random = np.random.default_rng(0)
    with av.open(name, "w") as container:
        stream = container.add_stream("mpeg4", 30)
        stream.width = stream.height = side
        for _ in range(frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(random.integers(0, 255, (side, side, 3), "u1"))))
        container.mux(stream.encode())


def test_the_limit_of_a_group_above_the_process_counts(limit):
    limit(100)
    assert memory_limit.free_bytes() == 100 * MB


@pytest.mark.slow
def test_ulimit_counts():
    script = (
        "import psutil, resource; from tpc_lightning.base.memory_limit import free_bytes\n"
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1)); print(free_bytes())"
    )
    Path("limited.py").write_text(script)
    assert int(python("limited.py")) == pytest.approx(100 * MB, rel=0.1)


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv"])
def test_a_long_clip_is_refused_before_a_frame_is_decoded(command, limit, monkeypatch, name):
    write_clip(name, 600, 16)
    monkeypatch.setattr(video, "frame_pixels", pytest.fail)
    limit(600)  # the frames take 118 MB, and their fit many times that
    error = command("fit", "--config=files", "--data.path", name, "--data.resolution=128", status=2).err
    assert all(part in error for part in ("600 frames", "exact", "data.stride 3-fold", "data.length to 200"))
    limit(100)
    with pytest.raises(tpc.InputError, match="GB are free; lower resolution or length, or raise stride"):
        tpc.read_sequence(name, resolution=128)


def test_several_clips_are_judged_together(command, limit):
    Path("clips").mkdir()
    for number in range(6):
        write_clip(f"clips/{number}.mp4", 100, 16)
    limit(600)
    error = command("fit", "--config=files", "--data.path=clips", "--data.resolution=128", status=2).err
    assert "The first 3 files have 300 frames" in error


@pytest.mark.slow
def test_the_estimate_is_near_the_real_peak():
    write_clip("clip.mp4", 80, 64)
    script = (
        "import psutil, re; from tpc_lightning.cli.main import main; import tpc_lightning.runs.peak_memory as peak\n"
        "import tpc_lightning.runs.run; size, seen = peak.PeakMemory.size, []\n"
        "peak.PeakMemory.size = lambda *args: seen.append(size(*args)) or seen[-1]\n"
        "before = psutil.Process().memory_info().rss; assert main() == 0\n"
        "print((1024 * int(re.search(r'VmHWM:\\s+(\\d+)', open('/proc/self/status').read())[1]) - before) / seen[-1])"
    )
    if not Path("/proc/self/status").exists():
        pytest.skip("the peak is read from Linux's /proc")
    Path("measured.py").write_text(script)
    printed = python("measured.py", "fit", "--config=files", "--data.path=clip.mp4", "--data.resolution=256")
    assert 0.7 < float(printed.split()[-1]) < 1.25


def test_a_long_read_shows_progress_in_a_log(capsys, monkeypatch):
    write_clip("clip.mkv", 5, 16)
    tpc.read_sequence("clip.mkv")
    assert not capsys.readouterr().err
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", 0)
    tpc.read_sequence("clip.mkv")
    assert "reading clip.mkv: 4 of 5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bin_width", "options"), [(1e-4, []), (1e-3, ["--model.updates=sequence", "--model.memory.hidden=[2000]"])]
)
def test_spikes_in_too_many_bins_are_refused_before_they_are_counted(command, monkeypatch, bin_width, options):
    monkeypatch.setattr("tpc_lightning.runs.peak_memory.free_bytes", lambda: 2 * 10**9)
    monkeypatch.setattr("tpc_lightning.training.module.take_step", pytest.fail)
    Path("a.csv").write_text("unit,time\n" + "".join(f"{unit},{unit}\n" for unit in range(80)))
    fit = ("fit", "--config=series", "--data.path=a.csv", f"--data.bin_width={bin_width}", *options)
    assert "or raise data.bin_width" in command(*fit, status=2).err
