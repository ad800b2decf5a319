"""The trial that most figures repeat: make data and a memory, memorize, and recall."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning import datamodules
from tpc_lightning.base.errors import without_cautions
from tpc_lightning.memory.memorizing import memorize
from tpc_lightning.memory.models.hopfield import Hopfield
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.recalling import MODES
from tpc_lightning.results.recalls import recall

from .experiment import Point, Settings

_PICTURED_SEQUENCES, _PICTURED_FRAMES = 3, 32


def dataset(name: str, settings: Settings, **arguments: Any) -> dict[str, Any]:
    return {"name": name, "root": settings["root"], "download": settings["download"], **arguments}


def network(settings: Settings, **arguments: Any) -> dict[str, Any]:
    """tPC as the authors train it on images: uniform first weights, and Adam after each frame."""
    learning = {
        "rule": "adam",
        "lr": settings["lr"],
        "epochs": settings["epochs"],
        "batch_size": settings.get("batch_size"),
    }
    return {"arguments": {"init": "uniform", **arguments}, "learning": learning}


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
        memory = TPC(frame_shape, **model["arguments"], members=members, seed=seed)
    with without_cautions():
        memorize(memory.to(device()), sequences, **model["learning"] or {}, progress=False)
    return memory


def run_trial(
    data: dict[str, Any], model: dict[str, Any], seed: int, snap: str | None = None, order: list[int] | None = None,
    unseen: bool = False,
) -> dict[str, Any]:  # fmt: skip
    """`order` rearranges each sequence's frames, and `unseen` also recalls the test split."""
    arguments = dict(data, seed=seed)
    name = arguments.pop("name")
    if name == "UCF101":  # it has no download
        del arguments["download"]
    module = getattr(datamodules, f"{name}DataModule")(**arguments)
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
