"""Sequential memory with temporal predictive coding (Tang, Barron and Bogacz, NeurIPS 2023)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .linked_folders import follow_missing_links

if TYPE_CHECKING:
    from . import parts
    from .base.errors import Caution, DivergenceError, InputError, TPCWarning
    from .baselines.attractor_model import PAM
    from .baselines.echo_state import EchoState
    from .baselines.hopfield import Hopfield
    from .baselines.kalman import Kalman
    from .baselines.rnn import RNN
    from .core.alignment import alignment
    from .core.frame_learner import FrameLearner
    from .core.learner import Learner
    from .core.memorizing import LearningCurve, memorize
    from .core.memory import Memory
    from .core.rules import Rule
    from .core.steps import Prediction, Signal, Step
    from .core.streaming import Stream, StreamStep
    from .core.weights.synapses import Synapses
    from .layers.activations import Activation
    from .layers.gated import GatedLayer
    from .layers.likelihoods import Likelihood
    from .layers.priors import Prior
    from .models.deep import DeepTPC
    from .models.maps.memory import MapTPC
    from .models.sparse.memory import SparseTPC
    from .models.tpc import TPC
    from .models.two_layer import two_layer
    from .reading import read_sequence
    from .results import (
        Decoding,
        Recall,
        Trace,
        decode,
        draw_weights,
        load,
        plan,
        plot_weights,
        recall,
        recall_text,
        save,
        trace,
    )
    from .training.module import MemoryModule
    from .training.strategy import LocalDDPStrategy

__version__ = "0.1.0"

# Names load on first use: torch takes seconds to import and Lightning longer, and `--help` needs neither.
_HOMES = {
    "Activation": "layers.activations",
    "Caution": "base.errors",
    "Decoding": "results",
    "DeepTPC": "models.deep",
    "DivergenceError": "base.errors",
    "EchoState": "baselines.echo_state",
    "FrameLearner": "core.frame_learner",
    "GatedLayer": "layers.gated",
    "Hopfield": "baselines.hopfield",
    "InputError": "base.errors",
    "Kalman": "baselines.kalman",
    "Learner": "core.learner",
    "LearningCurve": "core.memorizing",
    "Likelihood": "layers.likelihoods",
    "LocalDDPStrategy": "training.strategy",
    "MapTPC": "models.maps.memory",
    "Memory": "core.memory",
    "MemoryModule": "training.module",
    "PAM": "baselines.attractor_model",
    "Prediction": "core.steps",
    "Prior": "layers.priors",
    "RNN": "baselines.rnn",
    "Recall": "results",
    "Rule": "core.rules",
    "Signal": "core.steps",
    "SparseTPC": "models.sparse.memory",
    "Step": "core.steps",
    "Stream": "core.streaming",
    "StreamStep": "core.streaming",
    "Synapses": "core.weights.synapses",
    "TPC": "models.tpc",
    "TPCWarning": "base.errors",
    "Trace": "results",
    "alignment": "core.alignment",
    "decode": "results",
    "draw_weights": "results",
    "load": "results",
    "memorize": "core.memorizing",
    "plan": "results",
    "plot_weights": "results",
    "read_sequence": "reading",
    "recall": "results",
    "recall_text": "results",
    "save": "results",
    "trace": "results",
    "two_layer": "models.two_layer",
}
__all__ = [
    "PAM", "RNN", "TPC", "Activation", "Caution", "Decoding", "DeepTPC", "DivergenceError", "EchoState", "FrameLearner",
    "GatedLayer", "Hopfield", "InputError", "Kalman", "Learner", "LearningCurve", "Likelihood", "LocalDDPStrategy",
    "MapTPC", "Memory", "MemoryModule", "Prediction", "Prior", "Recall", "Rule", "Signal", "SparseTPC", "Step",
    "Stream", "StreamStep", "Synapses", "TPCWarning", "Trace", "alignment", "decode", "draw_weights", "load",
    "memorize", "parts", "plan", "plot_weights", "read_sequence", "recall", "recall_text", "save", "trace", "two_layer",
]  # fmt: skip
follow_missing_links()


def __getattr__(name: str) -> Any:
    if name == "parts":
        return import_module(".parts", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
