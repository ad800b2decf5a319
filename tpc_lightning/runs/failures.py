"""Recording a failed trial's error where it can be found, since nobody watches the screen of a W&B agent."""

import os
import traceback
from contextlib import suppress
from pathlib import Path

import yaml

from tpc_lightning.base.errors import InputError, in_one_line
from tpc_lightning.base.files import new_folder, write_text
from tpc_lightning.callbacks.tracking import log_failure
from tpc_lightning.callbacks.wandb_session import WandbSettings, close_run, open_run

from .launch import Job

ERROR_FILE = "error.txt"


def write_error(folder: Path, error: BaseException) -> None:
    """Write `error.txt`, with the cause on the first line and then the traceback."""
    write_text(folder / ERROR_FILE, f"{in_one_line(error)}\n\n{''.join(traceback.format_exception(error))}")


def record_failed_trial(root: Path, error: Exception) -> None:
    """Record a trial's error. One that failed before it had a folder and a W&B run gets them now."""
    job = Job.of(None)
    if job is None or os.environ.get("LOCAL_RANK", "0") != "0":
        return
    with suppress(InputError, OSError):  # the first error is the one to report
        if (folder := job.earlier_folder(root)) is None:
            job.claim(folder := new_folder(root, "failed"))
            write_error(folder, error)
            run = open_run(folder, WandbSettings(), {})
            write_text(folder / "config.yaml", yaml.safe_dump(run.config.as_dict(), allow_unicode=True))
            log_failure(run, error)
            close_run(run, 1)
        write_error(folder, error)
