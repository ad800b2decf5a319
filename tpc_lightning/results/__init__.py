"""What users hold and keep: recalls, traces and checkpoints."""

from .checkpoints import load, save
from .decoding import Decoding, decode
from .recalls import Recall, recall
from .routes import plan
from .texts import recall_text
from .traces import Trace
from .tracing import trace
from .weights import draw_weights, plot_weights

__all__ = [
    "Decoding",
    "Recall",
    "Trace",
    "decode",
    "draw_weights",
    "load",
    "plan",
    "plot_weights",
    "recall",
    "recall_text",
    "save",
    "trace",
]
