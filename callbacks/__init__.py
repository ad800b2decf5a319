"""Callbacks: the only code that logs to W&B. Each works alone, under any Trainer."""

from .alignment import Alignment
from .checkpointing import Checkpointing
from .co_smoothing import CoSmoothing
from .epoch_groups import EpochGroups
from .final_test import FinalTest
from .final_validation import FinalValidation
from .forecast import Forecast
from .grid_cells import GridCells
from .held_out_curve import HeldOutCurve
from .learned_images import LearnedImages
from .live_metrics import LiveMetrics
from .map_report import MapReport
from .progress import Progress
from .recall_error import RecallError
from .recall_images import RecallImages
from .recall_writer import RecallWriter
from .run_folder import RunFolder
from .stop_request import Interrupted
from .stopping import StopAfterBest, StopAtPlateau
from .text_report import TextReport
from .tracking import WandbRun
from .video_report import VideoReport

__all__ = [
    "Alignment",
    "Checkpointing",
    "CoSmoothing",
    "EpochGroups",
    "FinalTest",
    "FinalValidation",
    "Forecast",
    "GridCells",
    "HeldOutCurve",
    "Interrupted",
    "LearnedImages",
    "LiveMetrics",
    "MapReport",
    "Progress",
    "RecallError",
    "RecallImages",
    "RecallWriter",
    "RunFolder",
    "StopAfterBest",
    "StopAtPlateau",
    "TextReport",
    "VideoReport",
    "WandbRun",
]
