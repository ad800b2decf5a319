"""`draw_weights` and `plot_weights`: what a network has learned, as a picture."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.linalg import blocks
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.plots.writing import Drawing, as_figure, as_image
from tpc_lightning.reading.pixels import is_picture, planes_first

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

# Of a matrix that is drawn as it is.
_MOST_ROWS, _MOST_COLUMNS = 400, 700


def frame_weights(memory: Memory) -> Synapses | None:
    """Return the matrix that predicts the frame, if there is one."""
    parts = memory.learned_parts()
    fitting = [parts["readout.0"]] if "readout.0" in parts else list(parts.values())[bool(memory.hidden_widths) :]
    return next((one for one in fitting if isinstance(one, Synapses) and one.shape[-2] == memory.pixels), None)


def draw_weights(memory: Memory, count: int = 64) -> "Image":
    """Draw the weights between the frame and what predicts it, in the units that the memory learns in.

    For pictures these are receptive fields: those of the `count` strongest hidden units or, in a single layer, those
    of pixels that are spread over the frame. For other frames it is the matrix. An ensemble shows its first member.

    Args:
        memory: A memory that has weights, such as `TPC`.
        count: The most receptive fields to draw.

    Returns:
        A Pillow image.

    Raises:
        InputError: If the memory has no such weights, as `Hopfield` has none.
    """
    return as_image(weights_drawing(memory, count))


def plot_weights(memory: Memory, *, count: int = 64) -> "Figure":
    """Draw what `draw_weights` does, as a figure to edit, or to save as a PDF or an SVG.

    Args:
        memory: A memory that has weights, such as `TPC`.
        count: The most receptive fields to draw.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the memory has no such weights.
    """
    return as_figure(weights_drawing(memory, count))


@torch.no_grad()
@full_precision()
def weights_drawing(memory: Memory, count: int = 64) -> Drawing:
    from tpc_lightning.plots import network_plots
    from tpc_lightning.plots.sheets import column_labels

    if (matrix := frame_weights(memory)) is None:
        raise InputError(f"{type(memory).__name__} has no weights to draw; use a TPC whose decoder is a matrix.")
    count, (outputs, inputs) = check_count("count", count), matrix.shape[-2:]
    if not is_picture(memory.frame_shape) or (inputs < outputs and not memory.hidden_widths):
        rows = _rows(matrix, torch.arange(min(outputs, _MOST_ROWS)))[:, :_MOST_COLUMNS]
        inputs_are = (
            "value of the last frames, newest first, and then controls"
            if inputs > outputs
            else "value of the last frame"
        )
        label = "hidden unit" if memory.hidden_widths else inputs_are
        return network_plots.draw_matrix(rows, label, column_labels(memory.preprocessing))
    if memory.hidden_widths:
        inputs = min(inputs, memory.hidden_widths[0])  # a further column is a bias
        units = torch.arange(inputs)
        strengths = torch.cat(
            [_columns(matrix, units[part]).norm(dim=1) for part in blocks(inputs, max(outputs, inputs))]
        )
        fields = _columns(matrix, strengths.topk(min(count, inputs)).indices.cpu())
        caption = f"The {len(fields)} strongest of {inputs} hidden units"
    else:
        fields, caption = _rows(matrix, _spread_pixels(memory, count))[:, :outputs], "Inputs of pixels across the frame"
    return network_plots.draw_fields(fields.unflatten(1, memory.frame_shape), caption)


def _spread_pixels(memory: Memory, count: int) -> Tensor:
    """Return the indices of up to `count` pixels of the first channel, on an even grid."""
    places = planes_first(torch.arange(memory.pixels).view(1, *memory.frame_shape))[0, 0]
    side = min(math.isqrt(count), *places.shape)
    down, across = (((torch.arange(side) + 0.5) * size / side).long() for size in places.shape)
    return places[down][:, across].flatten()


def _rows(matrix: Synapses, places: Tensor) -> Tensor:
    return _first_member(matrix.transposed(_one_hot(matrix, places, matrix.shape[-2])))


def _columns(matrix: Synapses, places: Tensor) -> Tensor:
    return _first_member(matrix(_one_hot(matrix, places, matrix.shape[-1])))


def _one_hot(matrix: Synapses, places: Tensor, width: int) -> Tensor:
    """Return one-hot rows. Products with these need no whole copy of a matrix that is held in a basis."""
    return torch.zeros(len(places), width).scatter_(1, places[:, None], 1).to(matrix.rows())


def _first_member(values: Tensor) -> Tensor:
    return values[0] if values.ndim == 3 else values
