"""Lightning's DDP strategy, for learning that has no gradients to average."""

from contextlib import nullcontext
from typing import Any

import lightning.pytorch as pl
import torch
import torch.distributed as dist

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import precise
from tpc_lightning.core.ranks import Ranks

from .internals import ReportingDDPStrategy, starts_from_a_copy

_SETTINGS = "Trainer(strategy=tpc.LocalDDPStrategy({}), use_distributed_sampler=False)"


class LocalDDPStrategy(ReportingDDPStrategy):
    """The strategy for several devices. It takes the arguments of Lightning's `DDPStrategy`.

    It starts every rank from rank 0's state, and wraps nothing: the learning loop does its own exchange.

    Take care in two cases while ranks share out a single layer's rows. If the Trainer has a callback that might read
    the weights, such as any of yours, the rows are exchanged after every batch. `tpc.save` in that callback warns that
    it leaves out Adam's moments, which `trainer.save_checkpoint` keeps. And if an exception ends the fit, it is too
    late to exchange the rows. A warning says so, `tpc.save` refuses, and you go on from the last checkpoint.
    """

    def lightning_module_state_dict(self) -> dict[str, Any]:
        learner = getattr(self.lightning_module, "learner", None)
        with learner.whole_state() if learner else nullcontext():
            return super().lightning_module_state_dict()

    def configure_ddp(self) -> None:
        assert self.lightning_module is not None
        module = self.lightning_module
        state = {name: tensor.cpu() for name, tensor in module.state_dict().items()} if self.is_global_zero else None
        state = self.broadcast(state)
        if state is not None and not self.is_global_zero:
            module.load_state_dict(state)


def ranks_of(trainer: pl.Trainer) -> Ranks:
    if trainer.world_size > 1 and not isinstance(trainer.strategy, LocalDDPStrategy):
        settings = _SETTINGS.format('start_method="fork"' if starts_from_a_copy(trainer.strategy) else "")
        raise InputError(
            f"{type(trainer.strategy).__name__} exchanges gradients, and local learning has none; use {settings}."
        )
    return Ranks(trainer.global_rank, trainer.world_size)


def check_same_batch(batch: Batch, ranks: Ranks) -> None:
    """Refuse a batch that differs between ranks.

    Ranks share out one global batch. Given different ones, they would drift apart with no error.
    """
    if ranks.world == 1 or batch.is_share:
        return
    sums = precise(batch.frames.sum(-1)).flatten()
    weights = torch.arange(1, len(sums) + 1).to(sums)
    marks = torch.stack([sums @ weights, sums.abs() @ weights, weights[-1]])
    extremes = torch.cat([marks, -marks])
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    if bool((extremes[:3] + extremes[3:] > 64 * torch.finfo(batch.frames.dtype).eps * extremes[1]).any()):
        raise InputError(
            f"Each rank must get the same, whole batch, but they differ; use {_SETTINGS.format('')}, "
            "and seed any shuffling alike."
        )


def gather_objects(trainer: pl.Trainer, own: Any) -> list[Any]:
    """Gather an object from every rank. All ranks must call it."""
    if trainer.world_size == 1:
        return [own]
    everyone = [None] * trainer.world_size
    dist.all_gather_object(everyone, own)
    return everyone
