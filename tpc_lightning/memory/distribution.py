"""What a memory expects of the next frame, beyond its mean."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError

from .batches import Batch
from .parts.likelihoods import Likelihood


class Distribution(NamedTuple):
    """A likelihood, and the output for a batch of frames, in the memory's units."""

    likelihood: Likelihood
    output: Tensor

    def nll(self, frame: Tensor, known: Tensor | None) -> Tensor:
        """Each frame's negative log-likelihood, over its `known` values."""
        energy = self.likelihood.energy(frame, self.output)
        return (energy if known is None else energy.where(known, 0)).sum(-1)

    def draw(self, generators: Sequence[torch.Generator]) -> Tensor:
        """A frame for each sequence, each from its own generator, so that it does not depend on its batch."""
        rows = self.output.cpu().split(1, -2 if self.likelihood.outputs == 1 else -3)
        drawn = [self.likelihood.sample(row, random) for row, random in zip(rows, generators, strict=True)]
        return torch.cat(drawn, -2).to(self.output)


def check_support(likelihood: Likelihood, batches: Iterable[Batch]) -> None:
    """Refuse the first value that the likelihood rules out, by its place."""
    if type(likelihood).supports is Likelihood.supports:
        return
    before = 0
    for batch in batches:
        frames = batch.frames if batch.known is None else batch.frames.where(batch.known, torch.nan)
        if (outside := ~likelihood.supports(frames) & ~frames.isnan() & batch.real[..., None]).any():
            *_, row, time, at = place = np.unravel_index(int(outside.flatten().byte().argmax()), outside.shape)
            index, frame = ", ".join(map(str, np.unravel_index(at, batch.frame_shape))), frames[place[:-1]]
            whole = f", where the frame sums to {float(frame.nansum()):g}" * bool(outside[place[:-1]].all())
            raise InputError(
                f"The likelihood {likelihood.short_name or type(likelihood).__name__} takes {likelihood.support}, but "
                f"sequence {before + row} has {float(frames[place]):g} in frame {time + (batch.start or 0)} at "
                f"[{index}]{whole} (all counted from 0); change the data, or choose another likelihood."
            )
        before += len(batch)
