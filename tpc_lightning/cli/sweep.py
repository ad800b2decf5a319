"""`sweep`: run the fits of a W&B sweep file."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.base.folders import check_replaceable
from tpc_lightning.base.imports import quick_imports
from tpc_lightning.experiments.sweeps.parameters import identity
from tpc_lightning.experiments.sweeps.pinning import has_sweep, pin_configs, with_own_configs
from tpc_lightning.experiments.sweeps.spec import read_sweep
from tpc_lightning.experiments.workers import leave_launcher, worker_context
from tpc_lightning.runs.config_files import find_config

from .plain_parser import PlainParser


def main(args: Sequence[str]) -> int:
    parser = PlainParser("sweep", epilog="Further arguments, such as --data.root DIR, go to every fit.")
    parser.add_argument("file", help="a sweep file, or the name of a shipped one")
    parser.add_argument("--workers", type=int, default=1, help="fits at a time, each with a GPU or a share of the CPU")
    parser.add_argument("--out", help="the sweep's folder, to write to and to go on from (default: runs/NAME)")
    parser.add_argument("--wandb", action="store_true", help="register the sweep with W&B, and run its agents")
    parser.add_argument("--retry-failed", action="store_true", help="run the failed trials of a local sweep again")
    own, extra = parser.split_known(args)
    options = parser.parse_args(own)
    folder = Path(options.out or Path("runs", find_config(options.file, "sweeps").stem))
    with with_own_configs(folder):
        return _run(options, extra, folder)


def _run(options: Namespace, extra: Sequence[str], folder: Path) -> int:
    path, workers = find_config(options.file, "sweeps"), check_count("--workers", options.workers)
    sweep = read_sweep(path, extra)
    if options.wandb and options.retry_failed:
        raise InputError("With --wandb, W&B decides which trials run; leave out --retry-failed or --wandb.")
    check_replaceable(folder, ["results.csv", "results.png", "best.yaml"], lambda _: has_sweep(folder))
    leave_launcher()
    context = None if options.wandb else worker_context("tpc_lightning.experiments.sweeps.preload")
    with quick_imports():
        from tpc_lightning.callbacks.wandb_session import announce_mode
        from tpc_lightning.experiments.report.page import write_report
        from tpc_lightning.experiments.sweeps import agents, local
        from tpc_lightning.experiments.sweeps.results import write_results

        from .configs import config_layer

    base = config_layer(sweep.fixed_arguments)
    local.check_settings(sweep, base)
    if options.wandb:
        agents.check_online()
    else:
        announce_mode()
    pin_configs(folder)
    if sweep.total is None:
        warn(f"{path} has no run_cap, so the sweep runs until you stop it.")
    trials, signal = (
        agents.run_agents(sweep, folder, workers, extra, bool(base.get("model", {}).get("predicts")))
        if options.wandb
        else local.run_locally(sweep, base, folder, workers, context, options.retry_failed)
    )
    best = write_results(sweep, folder, trials, partial(local.settings_of, sweep, base, folder))

    statuses = [trial.status for trial in trials]
    print(", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)) or "no trials")
    if failed := [trial for trial in trials if trial.status == "failed"]:
        print(f"trial {failed[0].number} failed: {failed[0].error}", file=sys.stderr)
        if not options.wandb:
            print("Add --retry-failed to run the failed trials again.", file=sys.stderr)
    if best:
        print(f"best     {identity(best.values)}, {sweep.metric} {best.mean:.3g}: {folder / 'best.yaml'}")
    print(f"results  {folder / 'results.csv'}")
    if any(folder.glob("*/metrics.json")):
        try:
            print(f"report   {write_report([folder], folder / 'report', sweep.metric)}")
        except InputError as error:
            warn(f"There is no report. {error}")
    unfinished = "killed" in statuses or len(trials) < (sweep.total or 0)
    if unfinished:
        print("The sweep is not complete; the same command goes on with it.", file=sys.stderr)
    return 128 + signal if signal else int(unfinished or best is None)
