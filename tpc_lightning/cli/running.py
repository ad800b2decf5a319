"""What `fit`, `validate`, `test` and `predict` share: run the config, and print the outcome."""

import sys
from collections.abc import Sequence
from pathlib import Path

from tpc_lightning.callbacks import Interrupted
from tpc_lightning.runs.failures import record_failed_trial
from tpc_lightning.runs.launch import in_wandb_sweep
from tpc_lightning.runs.run import run

from .arguments import take_option
from .configs import CommandLineConfig
from .outcome import print_outcome
from .run_help import HELP_OPTIONS, help_text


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
        print_outcome(outcome)
    return 0
