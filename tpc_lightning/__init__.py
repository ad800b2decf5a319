"""Sequential memory with temporal predictive coding (Tang, Barron and Bogacz, NeurIPS 2023)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .checkpoint import load, save
    from .media.reading import read_sequence
    from .memory.activations import Activation
    from .memory.errors import DivergenceError, InputError, TPCWarning
    from .memory.hopfield import Hopfield
    from .memory.memorizing import LearningCurve, memorize
    from .memory.protocol import Memory, Prediction
    from .memory.rules import Rule
    from .memory.tpc import TPC
    from .memory.tracing import Trace, trace
    from .module import MemoryModule
    from .results import Recall, recall
    from .strategy import LocalDDPStrategy

__version__ = "0.1.0"

# Names load on first use: torch takes seconds to import and Lightning longer, and `--help` needs neither.
_HOMES = {
    "Activation": "memory.activations",
    "DivergenceError": "memory.errors",
    "Hopfield": "memory.hopfield",
    "InputError": "memory.errors",
    "LearningCurve": "memory.memorizing",
    "LocalDDPStrategy": "strategy",
    "Memory": "memory.protocol",
    "MemoryModule": "module",
    "Prediction": "memory.protocol",
    "Recall": "results",
    "Rule": "memory.rules",
    "TPC": "memory.tpc",
    "TPCWarning": "memory.errors",
    "Trace": "memory.tracing",
    "load": "checkpoint",
    "memorize": "memory.memorizing",
    "read_sequence": "media.reading",
    "recall": "results",
    "save": "checkpoint",
    "trace": "memory.tracing",
}
__all__ = [
    "TPC", "Activation", "DivergenceError", "Hopfield", "InputError", "LearningCurve", "LocalDDPStrategy", "Memory",
    "MemoryModule", "Prediction", "Recall", "Rule", "TPCWarning", "Trace", "load", "memorize", "read_sequence",
    "recall", "save", "trace",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
