import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.blank_plots import VARIABLE, blank_plots

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
# Each W&B run would list the installed packages, and describe the machine.
os.environ.update(WANDB__SAVE_REQUIREMENTS="false", WANDB__DISABLE_META="true", WANDB__DISABLE_STATS="true")
gc.set_threshold(100_000)  # the collector would go through torch's and Lightning's objects again and again

settings.register_profile(
    "quick", max_examples=8, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Hypothesis also draws numbers from the source of whichever modules are loaded, so examples would vary between runs.
providers._get_local_constants = lambda: providers._local_constants


def pytest_addoption(parser):
    parser.addoption("--render", action="store_true", help="render every plot, also where no test looks at it")


def pytest_configure(config):
    if config.getoption("dist") != "no":  # this process only deals the tests out
        return
    import torch

    if not torch.cuda.is_available():  # Triton reads this when it is first imported
        os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_interrupts():
    """A shell starts a background job with Ctrl-C ignored, which its processes inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seeded_and_elsewhere(tmp_path, monkeypatch):
    import torch

    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _blank_plots(request, monkeypatch):
    if not (request.config.getoption("--render") or request.node.get_closest_marker("plots")):
        blank_plots(monkeypatch.setattr)
        monkeypatch.setenv(VARIABLE, "1")


@pytest.fixture
def brief_gru(monkeypatch):
    """The GRU that a fit on counts trains as a baseline takes seconds."""
    monkeypatch.setattr("tpc_lightning.baselines.spike_counts._MOST_CHECKS", 2)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("there is no ../shared folder with real data and reference values")
    return folder


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """A data root with small files of every data set, in their official layouts."""
    from tests.sample_data import write_all

    return write_all(tmp_path_factory.mktemp("data"))


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs a command line in this process, and returns what it printed."""
    import warnings

    from tpc_lightning.cli.main import main

    def run(*args, status=0):
        capsys.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            ended = main([str(argument) for argument in args])
        printed = capsys.readouterr()
        assert ended == status, printed.err
        return printed

    return run
