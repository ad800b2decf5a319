"""The raster of units that are sorted by their peaks. It shows only data that had no part in the order."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tpc_lightning.base.errors import InputError

from .figures import Plot, show_cells
from .peak_order import PeakOrder, order_by_lags, order_by_trials, z_scores
from .states import States, joined

# In a longer stretch, a sequence would look upright.
_WINDOWS_SHOWN, _FEWEST_SHOWN = 12, 400
_Z_SCORES = (-1.0, 3.0)


def draw_sorted_raster(states: States, window: int | None) -> Figure:
    """Draw a raster of units that are sorted by their peaks on one half of the data, and shown on the other.

    Several sequences are halved as trials, and one recording in its middle.
    """
    if len(states.sequences) > 1 and window is not None:
        raise InputError("window applies to one recording, but there are several sequences; leave it out.")
    figure = Plot((11, 5) if len(states.sequences) == 1 else (8, 5), layout="constrained")
    order = _plot_trials(figure, states) if len(states.sequences) > 1 else _plot_recording(figure, states, window)
    silent = states.sequences[0].shape[1] - len(order.units)
    figure.axes[0].set_ylabel(f"{states.unit_name}s by their peaks" + f", without {silent:,} silent" * bool(silent))
    return figure


def _plot_trials(figure: Figure, states: States) -> PeakOrder:
    order, count, timeline = order_by_trials(states.sequences), len(states.sequences), states.timeline
    edges, label = timeline.edges(0, len(order.profiles), 1), timeline.title
    if len(timeline.times) > 1:  # each trial has times of its own
        edges, label = edges - timeline.at(0, 1), f"{timeline.label} from the first frame shown"
    _plot_cells(figure.subplots(), edges, order.profiles, label, "z-score of the mean", _Z_SCORES)
    odd = count // 2
    figure.suptitle(f"Sorted on the mean of {count - odd} even trials, and shown on the mean of {odd} odd ones")
    return order


def _plot_recording(figure: Figure, states: States, window: int | None) -> PeakOrder:
    [recording], timeline = states.sequences, states.timeline
    middle = len(recording) // 2
    order = order_by_lags(recording[:middle], recording[middle:], window)
    window = len(order.profiles)
    shown = z_scores(joined([recording[middle:]]))[: max(_WINDOWS_SHOWN * window, _FEWEST_SHOWN), order.units]
    course, mean = figure.subplots(1, 2, sharey=True, width_ratios=(3.5, 1))
    _plot_cells(course, timeline.edges(middle, middle + len(shown)), shown, timeline.title, "z-score", _Z_SCORES)
    course.set_title("The second half" if middle + len(shown) == len(recording) else "The start of the second half")
    step = np.median(np.diff(timeline.at(range(len(recording)))))
    lags, label = (np.arange(window + 1) - window // 2 - 0.5) * step, f"{timeline.label} lag"
    _plot_cells(mean, lags, order.profiles, label, "correlation", (-1 / 3, 1))
    mean.set_title(f"Around {states.unit_name} {order.reference}")
    figure.suptitle("Sorted on the first half of the recording, and shown on the second")
    return order


def _plot_cells(
    axis: Axes, edges: np.ndarray, cells: Tensor, label: str, key: str, limits: tuple[float, float]
) -> None:
    """Plot (time, units) cells as a heat map, with the earliest unit at the top."""
    rows = np.arange(cells.shape[1] + 1) - 0.5
    image = show_cells(axis, edges, rows, cells, cmap="magma", vmin=limits[0], vmax=limits[1])
    axis.set_ylim(rows[-1], rows[0])
    axis.locator_params("y", integer=True)
    axis.set_xlabel(label, parse_math=False)
    axis.figure.colorbar(image, label=key, pad=0.02, aspect=40)
