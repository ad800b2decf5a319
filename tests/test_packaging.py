import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runs import PATIENCE, REPOSITORY, metrics, python


@pytest.mark.slow
def test_a_wheel_runs_the_quickstart_beside_the_users_own_modules():
    def ignored(folder, names):
        outputs = ("build", "data", "runs", "results", "site") if Path(folder) == REPOSITORY else ()
        return shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", *outputs)(folder, names)

    shutil.copytree(REPOSITORY, "source", symlinks=True, ignore=ignored)
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site", "./source")
    for name in ("callbacks", "configs", "datamodules"):
        Path(f"{name}.py").write_text("raise SystemExit('the package imported a module of the user')")
    environment = os.environ | {"PYTHONPATH": str(Path("site").absolute())}
    script = (
        "import tpc_lightning.callbacks as c; from tpc_lightning.cli.main import main; print(c.__file__); "
        "import sys; exit(main() or 'numba' in sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, "fit", "--config", "quickstart"], env=environment, text=True, timeout=PATIENCE
    )
    assert printed.startswith(environment["PYTHONPATH"])
    assert metrics()["val/mse_offline"] < 1e-6
    for pattern in ("py.typed", "experiments/paper/*.csv", "configs/*/*.yaml"):
        assert (
            len(list(Path("site/tpc_lightning").glob(pattern)))
            == len(list((REPOSITORY / "tpc_lightning").glob(pattern)))
            > 0
        )


@pytest.mark.slow
def test_a_clone_without_symbolic_links_runs():
    for name in ("tpc_lightning", "callbacks", "configs", "datamodules"):
        shutil.copytree(REPOSITORY / name, name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
        if (link := Path("tpc_lightning", name)).is_symlink():
            link.unlink()
            link.write_text(f"../{name}")  # as git checks it out on Windows
    Path("configs/quickstart.yaml").rename("configs/only_here.yaml")
    python("-m", "tpc_lightning", "fit", "--config", "only_here")
    assert metrics()["val/mse_offline"] < 1e-6


@pytest.mark.slow
def test_help_imports_no_torch_and_the_python_interface_no_lightning():
    python(
        "-c",
        "import sys, tpc_lightning as tpc; from tpc_lightning.cli.main import main\n"
        "assert main(['--help']) == 0 and 'torch' not in sys.modules\n"
        "tpc.TPC, tpc.memorize, tpc.recall, tpc.load, tpc.read_sequence, tpc.trace\n"
        "assert 'lightning' not in sys.modules",
    )
