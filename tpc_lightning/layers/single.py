"""The single layer, which predicts a frame straight from the frames before it: W [f(x̂), u]."""

from typing import Any

from torch import Tensor, nn

from tpc_lightning.core.batches import Batch

from .activations import Activation
from .decoders import Decoder
from .first_weights import FirstWeights
from .layer import Expectation, Inputs, joined_inputs


class Single(nn.Module):
    """The one layer of a network that has no hidden activity.

    Args:
        pixels: The number of values in a frame.
        outputs: How many numbers it gives for a frame.
        f: The activation.
        decoder: It adds any bias.
        context: How many of the last frames it takes, joined newest first.
        controls: How many control values follow those.
        draw: Gives its first weights.
    """

    recurrent_name = "recurrent.0"
    f: Activation

    def __init__(
        self, pixels: int, outputs: int, f: Activation, decoder: Decoder, context: int, controls: int,
        draw: FirstWeights,
    ) -> None:  # fmt: skip
        super().__init__()
        self.decoder, self.context, self.controls = decoder, context, controls
        vars(self)["f"] = f  # as in `Layer`
        self.fed_back = context * pixels
        self.recurrent = decoder.with_bias(draw.single(outputs, self.fed_back + controls))

    def expect(self, inputs: Inputs) -> Expectation:
        """Compute the output for each frame of a chunk."""
        activity = self._activity(inputs)
        return Expectation(self.recurrent(activity), activity)

    def transitions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the activity before the matrix, and the frame that it should predict, in the rows of `Batch.pairs`."""
        before, after = batch.pairs(self.context)
        if batch.controls is None:
            return self._activity(Inputs(None, before)), after
        controls = batch.by_transition(batch.controls.frames[..., 1 : batch.time, :], self.context)
        return self._activity(Inputs(controls, before)), after

    def learned_parts(self) -> dict[str, Any]:
        return {self.recurrent_name: self.recurrent}

    def _activity(self, inputs: Inputs) -> Tensor:
        assert inputs.frames is not None
        return self.decoder.activity(joined_inputs(self.f(inputs.frames), inputs.controls))
