"""A first state that is a fixed function of a sequence's first frame."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import precise, precise_product
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks
from tpc_lightning.core.weights.basis import extended, needed_directions

# The deviation of a hidden activity for a large cue, and that of the part which no cue changes.
_GAIN, _BIAS = 0.33, 0.1
# Above this norm, a cue's strength matters less and less beside its direction. A stored frame's is about 1.
_SATURATION = 0.5
# First states that come closer than this to depending on each other take thousands of epochs to tell apart.
_DISTINCT = 0.08


def _saturated(cues: Tensor) -> Tensor:
    return cues * (cues.square().sum(-1, keepdim=True) + _SATURATION**2).rsqrt()


def cue_cautions(batches: Iterable[Batch]) -> list[str]:
    """Return a warning if the sequences' first frames are too alike to tell them apart. `batches` are centred.

    Sequences are told apart only if their first states are linearly independent.
    """
    return confusable_cues(torch.cat([precise(batch.frames[..., 0, :].cpu()) for batch in batches], -2))


def confusable_cues(cues: Tensor) -> list[str]:
    """Return a warning if these centred first frames, (sequences, pixels), lead to states that are too alike."""
    states = nn.functional.pad(_saturated(cues), (1, 0), value=_BIAS / _GAIN)
    if states.shape[-2] <= states.shape[-1] and torch.linalg.svdvals(states).min() >= _DISTINCT:
        return []
    return [
        f"The first frames of these {cues.shape[-2]} sequences are too alike, or have too few values, for first_state "
        "cue to tell them all apart; use SparseTPC (--config files_one_shot), with a cue of several frames if some "
        "first frames are equal."
    ]


class CueMap(nn.Module):
    """A fixed random map from a sequence's first frame, its cue, to the hidden activity z.

    z = b + M c / √(‖c‖² + ¼), where c is the cue in an orthonormal basis of the stored cues. b and M are random.

    It is blind to whatever no stored cue contains, and so to most noise. A new cue adds a direction that is at right
    angles to the earlier ones, whose states therefore stay as they were. b gives a cue of zeros a state too.
    """

    directions: Tensor
    images: Tensor  # b, and then a row of M for each direction
    _along: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, pixels: int, width: int, members: int | None, seed: int) -> None:
        super().__init__()
        self.register_buffer("directions", torch.zeros(pixels, 0))
        self.register_buffer("images", torch.zeros(*filter(None, [members]), 0, width))
        self._draw_images(1, seed)

    def forward(self, cue: Tensor) -> Tensor:
        return self.images[..., :1, :] + _saturated(cue @ self.directions) @ self.images[..., 1:, :]

    def admit(self, cues: Tensor, seed: int, ranks: Ranks = ONE_PROCESS) -> None:
        new = needed_directions(cues.flatten(0, -2), self.directions, ranks)
        if added := new.shape[1]:
            self.directions = extended(self.directions, new)
            self._draw_images(added, seed)

    def directions_along(self, basis: Tensor) -> Tensor:
        """Return the directions' coordinates in a basis.

        They are cached, as every step of learning asks for them, and only a new cue changes them.
        """
        if not (self._along and self._along[0] is basis and self._along[1] is self.directions):
            with torch.inference_mode(False):
                self._along = (basis, self.directions, precise_product(self.directions.mT, basis).mT.to(basis))
        return self._along[2]

    def _draw_images(self, count: int, seed: int) -> None:
        *members, first, width = self.images.shape
        rows = [
            (_GAIN if at else _BIAS)
            * torch.randn(*members, width, generator=generator(seed, "cue map", at), dtype=torch.float32)
            for at in range(first, first + count)
        ]
        self.images = torch.cat([self.images, torch.stack(rows, -2).to(self.images)], -2)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        directions, images = state_dict.get(prefix + "directions"), state_dict.get(prefix + "images")
        if directions is not None and images is not None:  # only the number of directions may differ
            self.directions = self.directions.new_empty(directions.shape[-1], len(self.directions)).mT
            self.images = self.images.new_empty(*self.images.shape[:-2], images.shape[-2], self.images.shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
