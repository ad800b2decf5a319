"""One short fit of a deep network on text, as a point of the experiment on depth."""

import copy
from typing import Any

import torch

from tpc_lightning.base.errors import DivergenceError, without_cautions
from tpc_lightning.core.alignment import alignment
from tpc_lightning.core.learner_choice import learner_of
from tpc_lightning.core.ranks import ONE_PROCESS
from tpc_lightning.datamodules.streams import Streams
from tpc_lightning.experiments.paper.trials import device
from tpc_lightning.models.deep import DeepTPC
from tpc_lightning.reading.characters import Codes, one_hot, to_codes
from tpc_lightning.training.loaders import unpack
from tpc_lightning.training.running_scores import RunningScores

SCORED = ("valid", "test")
_SCORED_STREAMS, _SCORED_LENGTH, _LEAD_IN = 16, 128, 64
# The stretches of the validation text on which the alignment is measured.
_ALIGNED_STRETCHES, _ALIGNED_LENGTH = 8, 64


def run_depth(
    texts: dict[str, str], characters: str, network: dict[str, Any], learning: dict[str, Any], streams: int,
    length: int, seed: int, change: dict[str, Any] | None = None,
) -> dict[str, Any]:  # fmt: skip
    """Learn `texts["train"]` once, and return the bits on the other two texts, and the matrices' mean alignment.

    With a `change`, copies of the network then learn its number of `characters` backwards, one at each of its `rates`.
    Their bits on the reversed texts are under "changed".
    """
    codes = {name: to_codes(text, characters) for name, text in texts.items()}
    memory = DeepTPC((len(characters),), **network, likelihood="categorical", seed=seed).to(device())
    with without_cautions():
        result: dict[str, Any] = _learn_and_score(memory, codes, learning, streams, length)
        if result["valid"] < torch.inf and learning["credit"] != "bptt":
            sample = codes["valid"][: _ALIGNED_STRETCHES * _ALIGNED_LENGTH].reshape(_ALIGNED_STRETCHES, -1)
            cosines = alignment(memory, one_hot(sample, len(characters)), credit=learning["credit"])
            result["alignment"] = sum(cosines.values()) / len(cosines)
        if change:
            backwards = {name: own[::-1] for name, own in codes.items()}
            backwards["train"] = backwards["train"][: change["characters"]]
            result["changed"] = [
                _learn_and_score(copy.deepcopy(memory), backwards, learning | {"lr": rate}, streams, length)
                for rate in change["rates"]
            ]
    return result


def _learn_and_score(
    memory: DeepTPC, codes: dict[str, Codes], learning: dict[str, Any], streams: int, length: int
) -> dict[str, float]:
    """Learn at a rate that falls to zero in a straight line. A fit that diverges has infinitely many bits."""
    loader, learner = Streams(codes["train"], memory.pixels, streams, length), learner_of(memory, **learning)
    memory.fit_scaling([unpack(memory, loader.survey())], None)
    try:
        for done, item in enumerate(loader):
            learner.lr = learning["lr"] * (1 - done / len(loader))
            learner.step(unpack(memory, item))
    except DivergenceError:
        return dict.fromkeys(SCORED, torch.inf)
    return {name: _bits(memory, codes[name]) for name in SCORED}


def _bits(memory: DeepTPC, codes: Codes) -> float:
    scores = RunningScores(memory, ONE_PROCESS, 0)
    for item in Streams(codes, memory.pixels, _SCORED_STREAMS, _SCORED_LENGTH, lead_in=_LEAD_IN):
        scores.add(unpack(memory, item))
    return scores.compute()["bits"]
