"""What `fit`, `validate`, `test` and `predict` share: run the config, and print the outcome."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

from tpc_lightning.callbacks import Interrupted
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT
from tpc_lightning.runs.failures import record_failed_trial
from tpc_lightning.runs.launch import in_wandb_sweep
from tpc_lightning.runs.run import Outcome, run

from .arguments import take_option
from .configs import CommandLineConfig


def run_and_report(command: str, args: Sequence[str]) -> int:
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
            print(f"{names[mode]:<24}MSE {math.nan if value is None else value:.2e}{where}")
    print(f"{'run':<24}{outcome.folder}")
    if (best := outcome.folder / BEST_CHECKPOINT).is_file():
        print(f"{'best checkpoint':<24}{best}")
    if outcome.sheet:
        print(f"{'picture':<24}{outcome.sheet}")
