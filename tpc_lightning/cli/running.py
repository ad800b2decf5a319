"""What `fit`, `validate`, `test` and `predict` share: run the config, and print the outcome."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

from tpc_lightning.callbacks import Interrupted
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT
from tpc_lightning.callbacks.forecast import FORECAST_PICTURE, METHODS
from tpc_lightning.media.symbols import printable, share_in_words
from tpc_lightning.runs.failures import record_failed_trial
from tpc_lightning.runs.launch import in_wandb_sweep
from tpc_lightning.runs.run import Outcome, run

from .arguments import take_option
from .configs import CommandLineConfig
from .run_help import HELP_OPTIONS, help_text

_LINES, _LETTERS = 20, 90


def run_and_report(command: str, args: Sequence[str]) -> int:
    if any(one in HELP_OPTIONS for one in args):
        print(help_text(command, [one for one in args if one not in HELP_OPTIONS]))
        return 0
    config = None
    try:
        config = CommandLineConfig(command, args)
        outcome = run(command, config)
    except Interrupted as stop:
        if stop.message:
            print(stop.message, file=sys.stderr)
        return int(stop.code or 1)
    except Exception as error:
        if in_wandb_sweep():
            root = (config and config.root) or ["runs", *take_option(args, "--trainer.default_root_dir")[0]][-1]
            record_failed_trial(Path(root), error)
        raise
    if outcome is not None:
        _report(outcome)
    return 0


def _report(outcome: Outcome) -> None:
    if outcome.profile:
        print(outcome.profile.read_text(errors="replace").rstrip(), f"{'profile':<24}{outcome.profile}", sep="\n")
    names = {"online": "online recall", "offline": "offline recall", "copy": "copying the last frame"}
    for key, value in outcome.metrics.items():
        mode, _, loader = key.partition("/mse_")[2].partition("/dataloader_idx_")
        if mode in names:
            where = f" on loader {loader}" if loader else ""
            accuracy = outcome.metrics.get(key.replace("/mse_", "/accuracy_"))
            right = "" if accuracy is None else f", {share_in_words(accuracy)} of the frames right"
            print(f"{names[mode]:<24}MSE {math.nan if value is None else value:.2e}{right}{where}")
    _report_forecasts(outcome)
    if outcome.sheet and (text := outcome.sheet.with_suffix(".txt")).is_file():
        lines = [
            printable(line[:_LETTERS]) + "..." * (len(line) > _LETTERS)
            for line in text.read_text("utf-8").split("\n")[:-1]
        ]
        print(f"{'recalled text':<24}" + f"\n{'':<24}".join(lines[:_LINES] + ["..."] * (len(lines) > _LINES)))
    print(f"{'run':<24}{outcome.folder}")
    if (best := outcome.folder / BEST_CHECKPOINT).is_file():
        print(f"{'best checkpoint':<24}{best}")
    if outcome.sheet:
        print(f"{'picture':<24}{outcome.sheet}")
    if (forecast := outcome.folder / FORECAST_PICTURE).is_file():
        print(f"{'forecast picture':<24}{forecast}")


def _report_forecasts(outcome: Outcome) -> None:
    horizons = [key.rpartition("_")[2] for key in outcome.metrics if key.startswith("forecast/nmse_copy_")]
    if horizons:
        print(f"{'held-out NMSE, steps':<24}" + "".join(f"{horizon:<10}" for horizon in horizons).rstrip())
    for name, label in METHODS.items() if horizons else ():
        errors = (outcome.metrics[f"forecast/nmse_{name}{horizon}"] for horizon in horizons)
        print(f"{label:<24}" + "".join(f"{math.nan if one is None else one:<10.3g}" for one in errors).rstrip())
