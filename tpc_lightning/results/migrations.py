"""Turning what earlier releases stored into today's form. No other file knows that there were earlier ones.

| Format | What sets it apart from the next |
|---|---|
| 1 | It has no history of its data, no settings of its module, and no record that weights were given. |
| 2 | Files were read by other defaults, Kalman did not clip, and a sweep kept no copies of the shipped configs. |
| 3 | A network's matrices were one list, and its arguments were stored only if they were not the usual ones. |
"""

import inspect
import math
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, TPCWarning
from tpc_lightning.core.history import History, with_lesson
from tpc_lightning.layers.first_weights import FirstWeights
from tpc_lightning.layers.slots import PAPERS
from tpc_lightning.models.tpc import TPC

FORMAT_VERSION = 4

# The modules that held a class which a stored config may name, by their last word, and where such a class is now.
# Any other is at the package's top.
_MODULES = {
    "activations": "layers.activations", "rules": "core.rules", "decoders": "layers.decoders", "leaks": "layers.leaky",
    "recurrences": "layers.dense", "likelihoods": "layers.likelihoods", "priors": "layers.priors",
    "baselines": "baselines.simple", "comparison": "baselines.simple", "compare": "baselines.simple",
}  # fmt: skip
_EARLIER_CLASS = re.compile(
    r"tpc_lightning\.(memory(\.\w+)*|module|strategy|comparison|experiments\.compare)\.([A-Z]\w*)"
)
# The settings that shipped configs have gained since format 2, and the values that they had then.
_ADDED_SINCE = ("converge", "differences", "choose_memory", "predicts")
_SHIPPED_THEN: dict[str, dict[str, dict[str, Any]]] = {
    "moving_mnist": {"data.init_args": {"batch_size": 40}},
    "symbols": {
        "model": {"cue_frames": 4, "warmup": "${model.cue_frames}"},
        "model.memory.init_args": {"feedback_scale": 0.05},
    },
    "series": {"model": {"lr": 0.25, "ridge": 0.0, "weight_decay": 0.0}},
    "series_lateral": {"model": {"ridge": 1e-4, "weight_decay": 0.0}},
    "series_traces": {"model": {"ridge": 0.0, "weight_decay": 0}},
    "sweeps/contest": {
        "parameters.model": {
            "values": [
                *({"credit": credit} for credit in ("step", "traces", "bptt")),
                {"memory": "RNN", "lr": 0.02},
                {"memory": {"class_path": "EchoState", "init_args": {"gain": 0.98, "input_scale": 0.01}}, "lr": 3},
            ]
        }
    },
}
# What these settings were in a run whose config does not name them.
_UNNAMED = {
    "model": None, "lr_scheduler": None, "monitor": None, "monitor_mode": "auto", "data.validation": 0.0,
    "data.validation_sequences": None, "data.test_sequences": None, "ckpt_path": None,
}  # fmt: skip


# Checkpoints


def migrate(contents: dict[str, Any]) -> None:
    """Turn the contents of a checkpoint into those of today's format, in place."""
    header = contents["tpc"]
    for version, to_next in enumerate([_from_format_1, _from_format_2, _from_format_3], 1):
        if header["format_version"] <= version:
            to_next(contents)
    header["format_version"] = FORMAT_VERSION


def _from_format_1(contents: dict[str, Any]) -> None:
    header, state = contents["tpc"], contents["state_dict"]
    if model := contents.get("config", {}).get("model"):
        header.setdefault("module", {name: one for name, one in model.items() if name not in ("memory", "init_from")})
    if (
        len(counters := state.get("memory.counters", ())) == 3
        and (stored := state.get("memory.matrices.0.weight")) is not None
    ):
        seed, _, passes = counters.tolist()
        is_given = not passes and not _was_drawn(stored, header["arguments"], seed)
        state["memory.counters"] = torch.cat([counters, counters.new_tensor([is_given])])


def _was_drawn(stored: Tensor, arguments: dict[str, Any], seed: int) -> bool:
    """Tell whether a network's first matrix is still what its seed draws."""
    draw = FirstWeights(arguments.get("init", "auto"), seed, arguments.get("members"))
    hidden, pixels = arguments.get("hidden"), math.prod(arguments["frame_shape"])
    drawn = (draw.recurrent(hidden[0], 0) if hidden else draw.single(pixels, pixels)).rows()
    return stored.shape == drawn.shape and torch.equal(stored.cpu(), drawn.to(stored.dtype))


def _from_format_2(contents: dict[str, Any]) -> None:
    header, config = contents["tpc"], contents.get("config", {})
    if header["class"] == "Kalman":
        header["arguments"].setdefault("clip", False)
        (config.get("model", {}).get("memory") or {}).get("init_args", {}).setdefault("clip", False)
    _keep_reading(header["preprocessing"], config.get("data", {}))
    for name in header.get("history", {}).keys() & {"learned", "validated"}:  # UCF101's clips were listed one by one
        spans = header["history"][name]
        header["history"][name] = {re.sub(r"^(UCF101 .*_g\d+)_c\d+$", r"\1", clip): own for clip, own in spans.items()}
    if "history" not in header and "class_path" in config.get("data", {}):  # its config tells what it has learned
        run = {
            "data": config["data"],
            "seed": config.get("seed_everything"),
            "fingerprint": contents.get("data_fingerprint"),
        }
        header["history"] = History(unlisted_run=run | {"init_from": config.get("model", {}).get("init_from")})
    if not header.get("best") and math.isfinite(error := contents.get("lowest_error", math.inf)):
        header["best"] = {"metric": "val/mse_offline", "mode": "min", "score": error}
    if any("lr" not in one["param_groups"][0] for one in contents.get("optimizer_states", [])):
        contents.update(optimizer_states=[], lr_schedulers=[])


def _keep_reading(preprocessing: dict[str, Any], data: dict[str, Any]) -> None:
    """Let a run go on reading its files as it did, though the defaults now read some better."""
    settings, is_files = data.get("init_args", {}), data.get("class_path", "").endswith(".FilesDataModule")
    if is_files or "max_bytes" in settings:
        data["init_args"] = settings = {"scale": True, "as_stored": True} | settings
        if settings.get("columns") is None and not settings.get("bin_width"):
            settings["columns"] = preprocessing.get("columns")
    if "stride" in preprocessing:
        preprocessing.setdefault("as_stored", True)


def _from_format_3(contents: dict[str, Any]) -> None:
    header = contents["tpc"]
    header["arguments"] = arguments = migrated_config(header["arguments"])
    header.setdefault("history", History())
    if "config" in contents:
        contents["config"] = config = migrated_config(contents["config"])
        if (memory := config.get("model", {}).get("memory") or {}).get("class_path") == "tpc_lightning.TPC":
            memory["init_args"] = PAPERS | memory.get("init_args", {})
    if header["class"] == "TPC":
        usual = {name: one.default for name, one in inspect.signature(TPC).parameters.items() if name != "seed"}
        header["arguments"] = usual | {"clip": False} | arguments
    for state in filter(
        None, map(contents.get, ("state_dict", "current_model_state"))
    ):  # the second is under averaging
        networks = [key.removesuffix("counters") for key in state if re.fullmatch(r"(.*\.)?counters", key)]
        renamed = {_in_layers(key, networks): one for key, one in _with_one_adam(state).items()}
        state.clear()
        state.update(renamed)


def _with_one_adam(state: dict[str, Any]) -> dict[str, Any]:
    """Keep one set of Adam's moments where there is one with weight decay and one without: that of more steps."""
    merged, plain, decaying = dict(state), "state/adam", "state/own DecayingAdam"
    for key in [key for key in state if decaying in key]:
        steps = re.sub(r"/(tensor|number)/\w+$", "/number/steps", key)
        value = merged.pop(key)
        if state[steps] >= state.get(steps.replace(decaying, plain), 0):
            merged[key.replace(decaying, plain)] = value
    return merged


def _in_layers(key: str, networks: list[str]) -> str:
    """Return today's name for one of the tensors of a module that holds networks under these prefixes."""
    for prefix in (prefix for prefix in networks if key.startswith(prefix)):
        own = key.removeprefix(prefix)
        if found := re.fullmatch(r"(first_)?matrices\.(\d+)\.(.*)", own):
            level, is_readout = divmod(int(found[2]), 2)
            return f"{prefix}{found[1] or ''}layers.{level}.{'readout' if is_readout else 'recurrent'}.{found[3]}"
        name, dot, rest = own.partition(".")
        moved = {
            "counters": "learning_counters",
            "activation": "_f",
            "feedback_map": "layers.0.feedback",
            "covariance": "layers.0.covariance",
        }
        if name in moved:
            return prefix + moved[name] + dot + rest
    return key


# Configs and run folders


def migrated_config(value: Any, key: str = "") -> Any:
    """Return a config, or any part of one, with today's import paths and values."""
    if isinstance(value, dict):
        return {name: migrated_config(item, str(name)) for name, item in value.items()}
    if isinstance(value, list):
        return [migrated_config(item, key) for item in value]
    if isinstance(value, str) and (found := _EARLIER_CLASS.fullmatch(value)):
        module = _MODULES.get(found[1].rpartition(".")[2])
        return f"tpc_lightning.{module}.{found[3]}" if module else f"tpc_lightning.{found[3]}"
    return "zeros" if key.endswith("first_state") and isinstance(value, str) and value == "zero" else value


def with_unnamed_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Add to a run's dotted settings those that its release did not have."""
    return settings | {name: value for name, value in _UNNAMED.items() if name not in settings}


def is_unrecorded_evaluation(folder: Path) -> bool:
    """Tell whether a run folder is that of `validate`, `test` or `predict` from before those left a record."""
    is_named = re.search(r"-(validate|test|predict)-[0-9a-f]{6}$", folder.resolve().name)
    return bool(is_named) and not (folder / "run.json").exists()


def as_shipped_for_format_2(name: str, config: dict[str, Any]) -> dict[str, Any]:
    """Turn today's shipped config of this name into the one that a sweep with no copies of its own began with."""
    for section in config, config.get("model", {}):
        for key in _ADDED_SINCE:
            section.pop(key, None)
    if config.get("data", {}).get("class_path") in ("FilesDataModule", "SeriesDataModule", "SymbolsDataModule"):
        config["data"]["init_args"].update(as_stored=True, time_axis=0, gaps=False)
    for path, values in _SHIPPED_THEN.get(name, {}).items():
        reduce(getitem, path.split("."), config).update(values)
    return config


# Histories


def with_learned_data_listed(
    history: History, present: Any, kinds: dict[str, type], read: Callable[[str], dict[str, Any]]
) -> History:
    """Return a history that lists its items. One that only names a run's config gets them by drawing that data again.

    Args:
        history: That of a checkpoint.
        present: The data module of the present run.
        kinds: The classes of data module that may be made.
        read: Reads a checkpoint, such as one that the run started from.
    """
    history, opened, is_unchanged = history.copy(), set[str](), True
    if not (run := history.pop("unlisted_run", None)):
        return history
    history["is_incomplete"] = True
    with suppress(InputError, TypeError):  # files, or a class, that are no longer there
        while run:
            data = _drawn_again(run, present, kinds)
            history = with_lesson(data._splits.added_to(history, "stored"), data.stored)
            is_unchanged &= run["fingerprint"] in (None, data.fingerprint)
            if not (start := run["init_from"]) or start in opened:
                return history | History(is_incomplete=not is_unchanged)
            opened.add(start)
            run = read(start)["tpc"]["history"].get("unlisted_run")
    return history


def _drawn_again(run: dict[str, Any], present: Any, kinds: dict[str, type]) -> Any:
    if run["fingerprint"] == present.fingerprint:
        return present
    if (kind := kinds.get(name := run["data"]["class_path"].rpartition(".")[2])) is None:
        raise InputError(f"It needs the class {name}, and a checkpoint never imports code.")
    settings = dict(run["data"].get("init_args", {}))
    if "seed" in settings and settings["seed"] is None:
        settings["seed"] = run["seed"]
    if "download" in settings:
        settings["download"] = False
    for key in ("root", "path"):  # data that has been moved is looked for where the present run reads its own
        places = settings.get(key) or []
        if not all(Path(place).exists() for place in ([places] if isinstance(places, str) else places)):
            settings[key] = getattr(present, key, places)
    with warnings.catch_warnings(action="ignore", category=TPCWarning):  # its own run has given these notes
        data = kind(**settings)
        data.fingerprint  # noqa: B018  (it reads the data)
    return data
