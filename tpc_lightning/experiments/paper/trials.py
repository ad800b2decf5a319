"""The trial that most figures repeat: make data and a memory, memorize, and recall."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning import datamodules
from tpc_lightning.base.errors import without_cautions
from tpc_lightning.base.seeds import generator
from tpc_lightning.baselines.hopfield import Hopfield
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.recalling import MODES
from tpc_lightning.datamodules.items import fingerprint_of
from tpc_lightning.models.tpc import TPC
from tpc_lightning.results.recalls import recall

from .experiment import Point, Settings

_PICTURED_SEQUENCES, _PICTURED_FRAMES = 3, 32
_AS_IN_THE_PAPER: dict[str, Any] = {"inference_rate": 0.01, "scale_frames": False}


def dataset(name: str, settings: Settings, **arguments: Any) -> dict[str, Any]:
    return {"name": name, "root": settings["root"], "download": settings["download"], **arguments}


def network(settings: Settings, length: int = 0, **arguments: Any) -> dict[str, Any]:
    """Return the settings of tPC as the authors train it on images: uniform first weights, and Adam after each frame.

    Their code changes the epochs and the rate with the `length`.
    """

    def at_length(name: str, usual: Any) -> Any:
        return [usual, *(value for start, value in settings.get(name, []) if start <= length)][-1]

    learning = {
        "rule": "adam",
        "lr": at_length("two_layer_lr_from_length" if "hidden" in arguments else "lr_from_length", settings["lr"]),
        "epochs": at_length("epochs_from_length", settings["epochs"]),
        "batch_size": settings.get("batch_size"),
    }
    start = {"random_start": True} if settings.get("random_start") and "hidden" not in arguments else {}
    return {"arguments": {"init": "uniform", **arguments}, "learning": learning} | start


def mse(settings: Settings, result: dict[str, Any]) -> float:
    """Return a result's MSE. With `counts_cue`, the mean takes in the cue too, which has no error."""
    frames = len(result["by_position"])
    return float(result["mse"] * (frames / (frames + 1) if settings.get("counts_cue") else 1))


def hopfield(**arguments: Any) -> dict[str, Any]:
    return {"arguments": arguments, "learning": None}


def trial(data: dict[str, Any], model: dict[str, Any], seed: int, **options: Any) -> Point:
    return Point(run_trial, {"data": data, "model": model, "seed": seed, **options})


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def memorized(model: dict[str, Any], sequences: Tensor, seed: int, members: int | None = None) -> Memory:
    frame_shape = sequences.shape[3 if members else 2 :]
    if model["learning"] is None:
        memory: Memory = Hopfield(frame_shape, **model["arguments"])
    else:
        memory = TPC(frame_shape, **_AS_IN_THE_PAPER | model["arguments"], members=members, seed=seed)
    with without_cautions():
        if model.get("random_start"):
            _memorize_after_noise(memory.to(device()), sequences, model["learning"], seed)
        else:
            memorize(memory.to(device()), sequences, **model["learning"] or {}, progress=False)
    return memory


def _memorize_after_noise(memory: Memory, sequences: Tensor, learning: dict[str, Any], seed: int) -> None:
    """Memorize with a new random frame first in each epoch. It is drawn as a hidden layer's first state is."""
    random, bound = generator(seed, "random start"), (6 / memory.pixels) ** 0.5
    one_epoch: dict[str, Any] = learning | {"epochs": 1, "progress": False}
    for _ in range(learning["epochs"]):
        noise = bound * (2 * torch.rand(sequences[:, :1].shape, generator=random) - 1)
        memorize(memory, torch.cat([noise.to(sequences), sequences], 1), **one_epoch)


def data_module(data: dict[str, Any], seed: int) -> datamodules.SequenceDataModule:
    arguments = dict(data, seed=seed)
    name = arguments.pop("name")
    if name == "UCF101":  # it has no download
        del arguments["download"]
    module: datamodules.SequenceDataModule = getattr(datamodules, f"{name}DataModule")(**arguments)
    return module


def content_of(data: dict[str, Any], seed: int, unseen: bool) -> list[str]:
    """Return digests of the sequences that a trial would get."""
    module = data_module(data, seed)
    return [module.fingerprint, *([fingerprint_of(module.unseen)] if unseen else [])]


def run_trial(
    data: dict[str, Any], model: dict[str, Any], seed: int, snap: str | None = None, order: list[int] | None = None,
    unseen: bool = False,
) -> dict[str, Any]:  # fmt: skip
    """Memorize a data set, and return a summary of its online and offline recall.

    `order` rearranges each sequence's frames, and `unseen` also recalls the test split.
    """
    module: Any = data_module(data, seed)
    truth = (module.stored if order is None else module.stored[:, order]).to(device())
    others = module.unseen.to(device()) if unseen else None
    memory = memorized(model, truth, seed)
    result = {mode: _summary(memory, truth, mode, snap, seed) for mode in MODES}
    return result if others is None else result | {"unseen": _summary(memory, others, "offline", snap, seed)}


def _summary(memory: Memory, truth: Tensor, mode: str, snap: str | None, seed: int) -> dict[str, Any]:
    recalled = recall(memory, truth, mode, snap=snap, seed=seed, progress=False)
    stored, frames = (one[:, 1:].flatten(2).double() for one in (truth, recalled.frames))
    # A recalled frame is on track if no stored frame is nearer to it than the right one.
    nearest = torch.cat([torch.cdist(part, stored.flatten(0, 1)).amin(-1) for part in frames.flatten(0, 1).split(1024)])
    on_track = (frames - stored).norm(dim=-1) <= nearest.view(frames.shape[:2]) + 1e-5
    return {
        "mse": recalled.mse,
        "by_position": recalled.mse_by_position.tolist(),
        "on_track": on_track.double().mean(0).tolist(),
        "truth": truth[:_PICTURED_SEQUENCES, :_PICTURED_FRAMES].cpu().clone(),
        "frames": recalled.frames[:_PICTURED_SEQUENCES, :_PICTURED_FRAMES].cpu().clone(),
    }
