"""A layer's activity through time, as plots take it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.reading.timeline import Timeline

#: By its label, each covariate's values: a tensor of (time,) for each sequence.
Aligned = Mapping[str, Sequence[Tensor]]


class States(NamedTuple):
    """A layer's activity, as (time, units) for each sequence. Unless they `are_hidden`, units are a frame's values."""

    sequences: Sequence[Tensor]
    timeline: Timeline
    are_hidden: bool = True

    @property
    def name(self) -> str:
        return "hidden states" if self.are_hidden else "frames"

    @property
    def unit_name(self) -> str:
        return "hidden unit" if self.are_hidden else "channel"


def joined(sequences: Sequence[Tensor]) -> Tensor:
    """Concatenate sequences in time, in float64 on the CPU. Activity that has blown up is made finite."""
    return torch.cat(list(sequences)).detach().cpu().double().nan_to_num(0, 0, 0).clamp(-1e100, 1e100)
