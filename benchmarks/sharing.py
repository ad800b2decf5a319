"""Two fits at once against one alone, each with torch's default threads. The time is the whole command's."""

import subprocess
import sys
import tempfile
from functools import partial

from .timing import median_seconds, verdict

_LIMIT = 2.6
_FITS = {
    "hidden layer, one sequence": ["mnist_two_layer", "--trainer.max_epochs=3000"],
    "hidden layer, 64 sequences": ["rotating_digits", "--data.test_on=digits"],
    "single layer, Adam": ["mnist", "--model.rule=adam", "--model.lr=1e-4", "--trainer.max_epochs=1500"],
    "single layer, folded": ["mnist", "--data.length=250", "--trainer.max_epochs=1000"],
}


def run() -> bool:
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        for name, (config, *options) in _FITS.items():
            command = [sys.executable, "-m", "tpc_lightning", "fit", f"--config={config}", "--data.root=null", *options]
            command += ["--trainer.check_val_every_n_epoch=200", f"--trainer.default_root_dir={folder}"]
            command += ["--trainer.accelerator=cpu"]
            _together([*command, "--trainer.max_epochs=1"], 1)  # compiles
            alone, both = (median_seconds(partial(_together, command, count), 1) for count in (1, 2))
            passed &= both <= _LIMIT * alone
            print(
                f"{name:<28}{alone:5.1f} s alone, {both:5.1f} s for two at once: {both / alone:.2f}x, "
                f"limit {_LIMIT}x  {verdict(both <= _LIMIT * alone)}"
            )
    return passed


def _together(command: list[str], count: int) -> None:
    fits = [
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) for _ in range(count)
    ]
    for fit in fits:
        if (errors := fit.communicate()[1]) and fit.returncode:
            raise SystemExit(errors)
