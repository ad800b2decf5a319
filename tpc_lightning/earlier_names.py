"""Import paths of earlier releases, which users' programs and stored configs may hold."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each earlier module, and where it is now.
_MOVED = {
    "checkpoint": "results.checkpoints",
    "comparison": "experiments.compare",
    "configuration": "runs.config_files",
    "console": "base.console",
    "metrics": "training.metrics",
    "module": "training.module",
    "storage": "base.files",
    "strategy": "training.strategy",
    "workers": "experiments.workers",
    "cli.replay": "cli.recall",
    "cli.resuming": "runs.resuming",
    "cli.trainers": "runs.trainers",
    **{
        f"media.{name}": f"media.reading.{name}"
        for name in ("arrays", "containers", "finding", "images", "pictures", "video")
    },
    "memory.diagnosis": "training.diagnosis",
    "memory.errors": "base.errors",
    "memory.hopfield": "memory.models.hopfield",
    "memory.seeds": "base.seeds",
    "memory.sequences": "memory.intake",
    "memory.synapses": "memory.weights.synapses",
    "memory.tpc": "memory.models.tpc",
    "memory.tracing": "results.traces",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and _home(inner) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f".{_home(module.__name__.partition('.')[2])}", __package__)


def _home(name: str) -> str | None:
    if name.partition(".")[0] in ("paper", "sweeps"):
        return f"experiments.{name}"
    return _MOVED.get(name)


def forward_earlier_names() -> None:
    # First, or Python would load a second copy of a module that it finds in a moved package.
    sys.meta_path.insert(0, _Forwarder())
