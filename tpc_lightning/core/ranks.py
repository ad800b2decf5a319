"""Sharing a batch among processes. Rank r of n takes rows r, r + n, r + 2n, ..., which may be none.

After each frame, ranks that learn hidden layers exchange the errors and activities or, if that is less to send, the
updates. With 630 hidden units on 1,024 pixels in float32, a rank receives 11.7 kB for each sequence and frame. From
about 400 sequences up, it sums the updates instead, which sends about 8.3 MB a frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    world: int = 1

    def share(self, rows: Tensor) -> Tensor:
        return rows if self.world == 1 else rows[..., self.rank :: self.world, :]

    def to_load(self, total: int) -> slice:
        """Return the sequences of a batch that this rank must load: its share, or all if some rank would have none."""
        return slice(self.rank, None, self.world) if total >= self.world else slice(None)

    def share_size(self, total: int) -> int:
        return len(range(self.rank, total, self.world))

    def gather(self, share: Tensor, total: int) -> Tensor:
        """Gather all `total` rows from the ranks, in their order. This undoes `share`."""
        if self.world == 1:
            return share
        missing = math.ceil(total / self.world) - share.shape[-2]
        padded = torch.nn.functional.pad(share, (0, 0, 0, missing)).contiguous()
        shares = [torch.empty_like(padded) for _ in range(self.world)]
        dist.all_gather(shares, padded)
        return torch.stack(shares, -2).flatten(-3, -2)[..., :total, :]

    def blocks(self, total: int) -> list[slice]:
        """Split a matrix's rows into one contiguous slice for each rank."""
        return [slice(*ends) for ends in pairwise(total * rank // self.world for rank in range(self.world + 1))]

    def fill_blocks(self, whole: Tensor, own: Tensor) -> Tensor:
        """Write each rank's `own` rows into `whole`, one block at a time."""
        for rank, rows in enumerate(self.blocks(whole.shape[-2])):
            place = whole[..., rows, :]
            fits = place.is_contiguous() and place.device == own.device
            block = own.contiguous() if rank == self.rank else place if fits else own.new_empty(place.shape)
            dist.broadcast(block, rank)
            place.copy_(block)
        return whole

    def from_first(self, make: Callable[[], Sequence[Tensor]], like: Tensor) -> list[Tensor]:
        """Make tensors on rank 0 alone, and broadcast them, as a decomposition's vectors differ between processors."""
        if self.world == 1:
            return list(make())
        parcel = [[tensor.cpu() for tensor in make()] if self.rank == 0 else []]
        dist.broadcast_object_list(parcel, 0)
        return [tensor.to(like.device) for tensor in parcel[0]]

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum over the ranks, in place."""
        if self.world > 1:
            dist.all_reduce(tensor)
        return tensor

    def sum_together(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return each tensor's sum over the ranks, in one exchange."""
        if self.world == 1 or not tensors:
            return list(tensors)
        sums = self.sum(torch.cat([one.flatten() for one in tensors])).split([one.numel() for one in tensors])
        return [total.view(one.shape).to(one.dtype) for total, one in zip(sums, tensors, strict=True)]


ONE_PROCESS = Ranks()
