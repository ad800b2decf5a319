"""Matrices that a user hands to `TPC.from_weights`, and the network that their shapes imply."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.leaky import LeakyWeights
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.slots import PAPERS, Parts

#: The kinds of weights that equal a matrix.
MATRICES = Synapses | LeakyWeights


class GivenWeights:
    """The user's matrices, checked. A module among the `options` takes the place of one, which is then not listed.

    Attributes:
        arguments: The `hidden` and `members` of the network.
        frame_shape: That of flat frames, or () if a module hides it.
    """

    def __init__(self, weights: Sequence[Any], options: dict[str, Any]) -> None:
        self.matrices = [torch.as_tensor(weight).detach() for weight in weights]
        self._shapes = [tuple(matrix.shape) for matrix in self.matrices]
        if not self.matrices or any(m.ndim not in (2, 3) or not m.is_floating_point() for m in self.matrices):
            raise InputError(f"Expected a list of floating-point matrices, [W] or [W_H, W_F], but got {self._shapes}.")
        parts = Parts.chosen(**{slot: options.get(slot, usual) for slot, usual in PAPERS.items()})
        places: list[tuple[int, ...]] = list(self._shapes)
        for at, slot in enumerate(("recurrence", "decoder")):
            if isinstance(options.get(slot), nn.Module):
                places.insert(at, ())
        hidden = [
            readout[-1] - (parts.decoder.has_bias and not at) if readout else recurrent[-2] if recurrent else None
            for at, (recurrent, readout) in enumerate(zip(places[::2], places[1::2], strict=False))
        ]
        self.arguments: dict[str, Any] = {
            "hidden": hidden,
            "members": self._shapes[0][0] if len(self._shapes[0]) == 3 else None,
        }
        self.frame_shape = tuple(rows // parts.likelihood.outputs for rows in places[:2][-1][-2:-1])

    def put_into(self, network: Network, like: Tensor, frame_shape: tuple[int, ...]) -> None:
        """Replace a network's matrices by copies of these."""
        names = ("recurrent", "readout") if network.depth else ("recurrent",)
        places = [
            (layer, name) for layer in network.layers for name in names if isinstance(getattr(layer, name), MATRICES)
        ]
        if (wanted := [tuple(getattr(*place).shape) for place in places]) != self._shapes:
            raise InputError(f"Expected matrices of {wanted} for frames of {frame_shape}, but got {self._shapes}.")
        for place, matrix in zip(places, self.matrices, strict=True):
            setattr(*place, getattr(*place).holding(matrix.to(like).clone(memory_format=torch.contiguous_format)))
