"""One model on one real recording, as a point of the experiment on neurons."""

import math
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import TPCWarning
from tpc_lightning.base.seeds import generator
from tpc_lightning.baselines.regression import SmoothedRegression
from tpc_lightning.baselines.spike_counts import CountModels, bits_per_spike
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.memory import Memory
from tpc_lightning.reading import read_sequence
from tpc_lightning.reading.binning import Kind
from tpc_lightning.results.co_smoothing import co_score, hidden_channels, inferred_channels
from tpc_lightning.results.covariates import Frames, SideTable, covariates_of
from tpc_lightning.results.decoding import decode
from tpc_lightning.results.tracing import trace
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.trainers import build_trainer, call_trainer

HEAD, RAT = "head", "rat"
_LEARNED, _VALIDATED, _TESTED = 0, 1, 2
_HEAD_BINS, _HIDDEN, _FAR = 10, 0.25, np.pi / 3


class Recording(NamedTuple):
    """Spike counts, the behaviour at each bin, and whether each bin is learned, validated on or tested."""

    counts: Tensor
    behaviour: np.ndarray
    parts: np.ndarray


def run_model(
    layers: list[dict[str, Any]], recording: dict[str, Any], seed: int, tunes: bool = False, sleeps: bool = False
) -> dict[str, Any]:
    """Fit a config, and score it on the tested bins or, if it `tunes`, one bin ahead on those for validation."""
    counts, behaviour, parts = _read(**recording)
    is_split_in_time = recording["fold"] is None
    is_learned = torch.from_numpy(parts <= (_VALIDATED if is_split_in_time and not tunes else _LEARNED))
    memory, mean = _fitted(layers, counts, is_learned, seed), counts[is_learned].mean(0)
    is_scored = torch.from_numpy(parts == (_VALIDATED if tunes else _TESTED))[1:]
    predictions = trace(memory, counts, progress=False).predictions[0].cpu()
    scores = {"ahead": bits_per_spike(predictions[is_scored], counts[1:][is_scored], mean)}
    if tunes:
        return scores
    if is_split_in_time:
        scores["inferred"] = _co_smoothing(memory, counts, int(is_learned.sum()), mean)
    if is_head := recording["name"] == HEAD:
        scores |= _asleep(memory, recording["path"], counts[is_learned], behaviour[is_learned], seed) if sleeps else {}
    if is_head or not is_split_in_time:
        folds = [(np.flatnonzero(is_learned), np.flatnonzero(parts == _TESTED))]
        scores |= decode(memory, counts, behaviour, circular=is_head, folds=folds).errors
    return scores


def run_baselines(recording: dict[str, Any], seed: int) -> dict[str, Any]:
    """Score the baselines that a fit prints: the linear model and the small GRU ahead, and the regression."""
    counts, _, parts = _read(**recording)
    start, hidden = int((parts < _TESTED).sum()), hidden_channels(counts.shape[1], _HIDDEN)
    whole = Batch(counts[None], (len(counts),), counts.shape[1:])
    models, inferred = CountModels([whole.opening(start)]), SmoothedRegression([counts[:start]], hidden, True)(counts)
    rates = {"linear": models.linear(), "gru": models.gru()}
    scores = {name: bits_per_spike(own(whole)[start:], counts[start:], models.mean) for name, own in rates.items()}
    return scores | {"regression": co_score([inferred[start:]], counts[start:, hidden], models.mean[hidden], None)}


def _read(name: str, path: str, fold: int | None, bins: int | None, digest: str) -> Recording:
    """Read the first `bins` of a recording. With no fold, its last fifth is tested and the tenth before validates."""
    if name == HEAD:
        counts = read_sequence(path, bins, key="Qrun", rebin=_HEAD_BINS).float()
        table = SideTable.of(path, {"rebin": _HEAD_BINS, "length": bins})
        [angle] = covariates_of("angRun", table, Frames([len(counts)]), Kind(circular=True)).values()
        behaviour = angle.values[0].numpy()
    else:
        counts = read_sequence(path, bins, key="spikes").float()
        behaviour = 100 * read_sequence(path, bins, key="position")[:, 0].numpy()  # in cm
    if fold is not None:
        return Recording(counts, behaviour, read_sequence(path, key="split")[fold, :bins].numpy())
    from_the_end = np.arange(len(counts), 0, -1)
    return Recording(counts, behaviour, sum(from_the_end <= round(share * len(counts)) for share in (0.3, 0.2)))  # type: ignore[arg-type]


def _fitted(layers: list[dict[str, Any]], counts: Tensor, is_learned: Tensor, seed: int) -> Memory:
    """Fit a config to some bins. The others are gaps, and two more bins stand for the end that a config holds out."""
    learned = counts.where(is_learned[:, None], torch.nan)[: int(is_learned.nonzero().max()) + 1]
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=TPCWarning):
        np.save(path := Path(folder, "counts.npy"), torch.cat([learned, learned.new_zeros(2, counts.shape[1])]).numpy())
        own = {"data.path": str(path), "data.holdout": 2 / (len(learned) + 2), "data.horizons": [1]}
        own |= {"trainer.limit_val_batches": 0, "trainer.enable_checkpointing": False}
        made = RunConfig(*layers, own | {"seed_everything": seed, "trainer.enable_progress_bar": False}).instantiate()
        call_trainer(build_trainer(made.trainer.as_dict(), made.model, made.data), "fit", made.model, made.data, None)
    memory: Memory = made.model.memory
    return memory


def _co_smoothing(memory: Memory, counts: Tensor, start: int, mean: Tensor) -> float:
    hidden = hidden_channels(counts.shape[1], _HIDDEN)
    return co_score(
        [inferred_channels(memory, counts, None, start, hidden)], counts[start:, hidden], mean[hidden], None
    )


def _asleep(memory: Memory, path: str, awake: Tensor, angles: np.ndarray, seed: int) -> dict[str, float]:
    """Score the waking network on REM sleep: as it was, with the cells swapped, and with each shifted in time.

    A leap is a change of the most active unit to one whose mean waking angle lies over 60 degrees away.
    """
    asleep, random = read_sequence(path, key="Qrem", rebin=_HEAD_BINS).float(), generator(seed, "shuffles")
    shifts = torch.randint(len(asleep), asleep.shape[1:], generator=random).tolist()
    versions = {
        "asleep": asleep,
        "swapped": asleep[:, torch.randperm(asleep.shape[1], generator=random)],
        "shifted": torch.stack([cell.roll(shift) for cell, shift in zip(asleep.T, shifts, strict=True)], 1),
    }
    states = [
        trace(memory, one, smooth=True, progress=False).activities[0][0].cpu() for one in (awake, *versions.values())
    ]
    preferred, scores = np.exp(1j * angles) @ states[0].numpy(), {}
    for (name, counts), own in zip(versions.items(), states[1:], strict=True):
        visited = preferred[own.argmax(1).unique_consecutive().numpy()]
        leaps = np.abs(np.angle(visited[1:] * visited[:-1].conj())) > _FAR
        scores[f"{name} leaps"] = float(leaps.mean()) if len(leaps) else math.nan
        scores[f"{name} inferred"] = _co_smoothing(memory, counts, 0, counts.mean(0))
    return scores
