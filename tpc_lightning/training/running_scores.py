"""Scoring the next symbol of long sequences that come in pieces, with the state carried from one piece to the next."""

import math

import torch

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.cues import first_state_noise
from tpc_lightning.core.linalg import precise
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.steps import PREDICTIONS
from tpc_lightning.layers.likelihoods import Categorical

from .metrics import FrameLoss


def check_predicts_symbols(memory: Memory) -> None:
    if not isinstance(memory.likelihood, Categorical) or memory.members:
        raise InputError(
            f"Text is scored by the probability of each character, which this {type(memory).__name__} does not give; "
            "use one DeepTPC, RNN or TPC, with the likelihood categorical."
        )


class RunningScores:
    """The negative log-likelihood and the accuracy over one loader's pieces. Each rank takes a share of the streams."""

    def __init__(self, memory: Memory, ranks: Ranks, seed: int) -> None:
        check_predicts_symbols(memory)
        self._memory, self._ranks, self._seed = memory, ranks, seed
        self._nll, self._right = (FrameLoss().to(precise(memory.offset).device) for _ in range(2))

    @torch.no_grad()
    @full_precision()
    def add(self, batch: Batch) -> None:
        memory, rows = self._memory, list(range(self._ranks.rank, len(batch), self._ranks.world))
        if not rows:
            return
        assert batch.piece is not None
        if not batch.piece.continues:
            self._loop = Loop(memory, memory.initial_state(first_state_noise(memory, self._seed, rows)))
        counts = (batch.real if batch.piece.scored is None else batch.piece.scored)[rows]
        for chunk, step in self._loop.replay(memory.encode(batch.select(rows)), range(batch.time), PREDICTIONS):
            if step.output is not None:  # a first frame may not be predicted
                frames, _ = chunk.scored_targets()
                scored = counts[:, chunk.times.start : chunk.times.stop].T.flatten()
                self._nll.update(memory.likelihood.nll(frames, step.output).where(scored, 0), scored)
                self._right.update(((step.output.argmax(-1) == frames.argmax(-1)) & scored).float(), scored)

    def compute(self) -> dict[str, float]:
        nll = float(self._nll.compute())
        return {"nll": nll, "bits": nll / math.log(2), "accuracy_online": float(self._right.compute())}
