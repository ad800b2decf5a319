"""What the launcher decides: how many processes there are, and whether this job has run before."""

import hashlib
import json
import os
import signal
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from tpc_lightning.base.errors import warn
from tpc_lightning.base.files import write_text

#: The settings that describe where a run was started, and not what it learns.
LAUNCH_KEYS = ("trainer.devices", "trainer.num_nodes", "trainer.accelerator", "trainer.strategy")
_REQUEUED = ".requeued"


def for_this_launch(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's trainer settings, with its devices and nodes replaced by those that there are now."""
    settings = dict(trainer) | {"devices": 1, "num_nodes": 1}
    if SLURMEnvironment.detect() and "SLURM_STEP_ID" in os.environ:  # srun has started the processes
        settings["devices"], settings["num_nodes"] = _tasks_and_nodes()
    if settings.get("accelerator") in ("gpu", "cuda", "mps"):
        settings["accelerator"] = "auto"
    return settings


def cluster_plugins() -> list[Any]:
    """Return the plugins that keep Lightning from refusing a SLURM job that asks for its tasks with `-n`."""
    names = os.environ
    if not SLURMEnvironment.detect() or "TORCHELASTIC_RUN_ID" in names:
        return []
    if "SLURM_STEP_ID" not in names:  # a script with no srun is one process, which starts any others itself
        return [LightningEnvironment()]
    names.setdefault("SLURM_NTASKS_PER_NODE", str(_tasks_and_nodes()[0]))
    return []


def _tasks_and_nodes() -> tuple[int, int]:
    """Return srun's number of tasks on each node, and its number of nodes."""
    nodes = int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES") or 1)
    return int(os.environ["SLURM_NTASKS"]) // nodes, nodes


def in_wandb_sweep() -> bool:
    return bool(os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID"))


@dataclass(frozen=True)
class Job:
    """A fit that SLURM, or a W&B sweep, may start again. A file in its run folder tells it from every other."""

    marker: str
    restarted: bool

    @classmethod
    def of(cls, settings: Any) -> "Job | None":
        """Identify the SLURM job or the W&B trial of this fit, or return None outside both.

        One batch script may hold several fits, so their `settings` count too.
        """
        names = os.environ
        if in_wandb_sweep():
            identity, restarted, settings = [names["WANDB_SWEEP_ID"], names["WANDB_RUN_ID"]], True, None
        elif "SLURM_JOB_ID" in names:
            identity = [names.get("SLURM_CLUSTER_NAME", ""), names["SLURM_JOB_ID"]]
            restarted = names.get("SLURM_RESTART_COUNT", "0") != "0"
        else:
            return None
        return cls(f".job-{_digest(identity)}-{_digest(settings)}", restarted)

    def earlier_folder(self, root: Path) -> Path | None:
        folders = (path.parent for path in root.glob(f"*/{self.marker}"))
        own = max((one for one in folders if self.restarted or (one / _REQUEUED).exists()), default=None)
        for path in root.glob(f"*/{self.marker.rpartition('-')[0]}-*") if own is None else ():
            if (path.parent / _REQUEUED).exists():
                warn(
                    f"This job was requeued from {path.parent}, but with other settings, so this fit starts anew; "
                    "keep the arguments the same at each start."
                )
        return own

    def claim(self, folder: Path) -> None:
        write_text(folder / self.marker, "")
        (folder / _REQUEUED).unlink(missing_ok=True)


def _digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def requeue_signal(environment: object) -> int | None:
    """Return the signal on which SLURM is to start this job again, if the trainer runs under it."""
    if isinstance(environment, SLURMEnvironment):
        return environment.requeue_signal if environment.auto_requeue else None
    return getattr(signal, "SIGUSR1", None) if SLURMEnvironment.detect() else None


def requeue(folder: Path) -> bool:
    """Requeue this SLURM job, and tell whether that worked. Call it last, since SLURM ends the job at once."""
    names = os.environ
    job = names.get("SLURM_JOB_ID", "")
    if "SLURM_ARRAY_JOB_ID" in names:
        job = f"{names['SLURM_ARRAY_JOB_ID']}_{names['SLURM_ARRAY_TASK_ID']}"
    write_text(folder / _REQUEUED, "")
    with suppress(OSError, subprocess.SubprocessError):
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        return True
    warn(f"`scontrol requeue {job}` failed, so this job does not start again by itself.")
    return False
