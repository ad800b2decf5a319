"""An animal's walks in a square box, as its place cells and its sense of motion report them."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_choice, check_count, check_number
from tpc_lightning.base.seeds import generator

from .fresh import FreshDataModule

# A step's seconds, the scale of the Rayleigh speed in m/s, and the deviation of the turning in radians a second.
_SECONDS, _SPEED, _TURNING = 0.02, 0.26 * math.pi, 11.52
# This near to a wall, in metres, a walk that heads for it slows down by this factor and turns along it.
_NEAR_WALL, _SLOWING = 0.03, 0.25
_DECODED_FROM = 3


class WalksDataModule(FreshDataModule):
    """Random walks, for path integration (Tang, Barron and Bogacz, "Learning grid cells by predictive coding").

    A frame is the place cells' rates, which sum to 1. Its controls are the displacement that led to it, in metres.

    Attributes:
        centres: The place cells', (cells, 2), in metres from the middle of the box.
    """

    def __init__(
        self,
        place_cells: Literal["surround", "gaussian"] = "surround",
        cells: int = 512,
        field_width: float = 0.12,
        box: float = 1.4,
        steps: int = 10,
        *,
        layout: int = 0,
        mapped_walks: int = 8000,
        batches: int = 100,
        batch_size: int = 100,
        **options: Any,
    ) -> None:
        """
        Args:
            place_cells: surround gives each field an inhibitory ring, and gaussian does not.
            cells: The number of place cells.
            field_width: The deviation of a field's Gaussian, in metres.
            box: The length of a wall, in metres.
            steps: In a walk, after its first place.
            layout: Picks the cells' centres. They do not follow the seed, so that a network can be tested on any.
            mapped_walks: How many new walks the position error and the rate maps are measured on. Under some
                thousands, noise in the maps raises the grid score.
            batches: In an epoch.
            batch_size: Walks that share an update.
        """
        super().__init__(batches, batch_size, **options)
        self.place_cells = check_choice("data.place_cells", place_cells, ("surround", "gaussian"))
        self.field_width, self.box = check_number("data.field_width", field_width), check_number("data.box", box)
        self.steps, self.mapped_walks = check_count("data.steps", steps), check_count("data.mapped_walks", mapped_walks)
        random = generator(check_count("data.layout", layout, 0), "place cells")
        self.centres = self._anywhere(check_count("data.cells", cells, _DECODED_FROM), random)

    @property
    def control_statistics(self) -> tuple[Tensor, Tensor]:
        """The mean and deviation that standardize the displacements.

        A step is about two centimetres, which unscaled would take thousands of updates to have any effect.
        """
        return torch.zeros(2), torch.full((2,), _SECONDS * _SPEED)

    def draw(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        places = self.walks(count, random)
        return self.rates_at(places), self.displacements(places)

    def walks_to_map(self, split: str) -> Tensor:
        """Return the places of walks that are never learned, and that differ between a validation and a test."""
        return self.walks(self.mapped_walks, generator(self.seed, "mapped", split))

    def walks(self, count: int, random: torch.Generator) -> Tensor:
        """Simulate this many walks, and return their places as (count, steps + 1, 2)."""
        places, heading = [self._anywhere(count, random)], math.tau * torch.rand(count, generator=random)
        speeds = _SPEED * torch.randn(self.steps, count, 2, generator=random).norm(dim=-1)
        turns = _SECONDS * _TURNING * torch.randn(self.steps, count, generator=random)
        for speed, turn in zip(speeds, turns, strict=True):
            heading, is_blocked = self._along_walls(places[-1], heading)
            stride = _SECONDS * speed.where(~is_blocked, _SLOWING * speed)
            moved = places[-1] + stride[:, None] * torch.stack([heading.cos(), heading.sin()], 1)
            places.append(moved.clamp(-self.box / 2, self.box / 2))  # a long stride can begin outside the margin
            heading = heading + turn
        return torch.stack(places, 1)

    def rates_at(self, places: Tensor) -> Tensor:
        """Return the place cells' rates, (..., cells), at these (..., 2) places."""
        # A place's own square is the same for all cells, so the softmax drops it.
        nearness = (places @ self.centres.T - self.centres.square().sum(1) / 2) / self.field_width**2
        rates = _softmax(nearness)
        if self.place_cells == "surround":
            rates -= _softmax(nearness / 2)
        rates -= rates.amin(-1, keepdim=True)
        return rates / rates.sum(-1, keepdim=True)

    def displacements(self, places: Tensor) -> Tensor:
        """Return the move into each place of (walks, time, 2). That into the first is zero."""
        return places.diff(dim=1, prepend=places[:, :1])

    def place_of(self, rates: Tensor) -> Tensor:
        """Decode a place from the cells' rates, as the mean centre of the three most active cells."""
        return self.centres[rates.topk(_DECODED_FROM).indices.cpu()].mean(-2)

    def _anywhere(self, count: int, random: torch.Generator) -> Tensor:
        return self.box * (torch.rand(count, 2, generator=random) - 0.5)

    def _along_walls(self, place: Tensor, heading: Tensor) -> tuple[Tensor, Tensor]:
        """Return the headings, turned along the nearest wall where that is close and ahead, and which were turned."""
        gap, wall = (self.box / 2 - torch.cat([place, -place], 1)).min(1)
        facing = wall * math.pi / 2
        aside = (heading - facing + math.pi) % math.tau - math.pi
        is_blocked = (gap < _NEAR_WALL) & (aside.abs() < math.pi / 2)
        return heading.where(~is_blocked, facing + aside.sign() * math.pi / 2), is_blocked


def _softmax(values: Tensor) -> Tensor:
    """Return the softmax with a floor far below rounding, as a CPU is very slow on distant cells' subnormal rates."""
    return values.maximum(values.amax(-1, keepdim=True) - 30).softmax(-1)
