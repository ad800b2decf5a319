"""The settings that a config leaves to its data, such as `hidden: auto`. A run records what they came to."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from pkgutil import resolve_name
from typing import Any

from jsonargparse import Namespace

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.datamodules import RoomDataModule, SequenceDataModule, SeriesDataModule, TextDataModule
from tpc_lightning.models.differences import trending_channels
from tpc_lightning.models.maps.memory import MapTPC, units_for
from tpc_lightning.models.two_layer import check_first_frames, width_for
from tpc_lightning.results.registry import MEMORIES
from tpc_lightning.training.data_settings import standardized
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.openings import opening_lengths

from .capacity import memory_that_holds
from .data_outline import stored_lengths
from .map_sizes import PRIORS, UNITS, chosen_sizes
from .penalties import chosen_penalty

#: The keys of `model` that may be auto, each with its value where there is nothing to choose.
UNCHOSEN: dict[str, Any] = {"differences": None, "ridge": 0.0, "weight_decay": 0.0, "lr": None, "cue_frames": 1}
_SHORTEST_CUE = 4
# Many short lines need strong feedback to part from each other soon. In a long one, it would drown the state.
_FEEDBACK_SCALES, _SHORT_LINE = (0.3, 0.05), 20


def leaves_choices(config: Namespace) -> bool:
    is_auto = any(config.get(f"model.{key}") == "auto" for key in (*UNCHOSEN, "memory.init_args.feedback_scale"))
    return (
        is_auto
        or _has_symbols(config)
        or config.choose_memory
        or _needs_width(config)
        or _sizes_a_map(config)
        or _counts_controls(config)
    )


def choose(
    config: Namespace, data: Any, stored: dict[str, Any] | None, make_module: Callable[..., MemoryModule]
) -> None:
    """Fill in the settings that a config leaves to its data.

    Args:
        config: A parsed config, which is changed in place.
        data: Its data module.
        stored: The header of the checkpoint that the run starts from, whose weights decide what they were made for.
        make_module: Makes the config's module, with some keys of `model` replaced.
    """
    model, left = config.model, [key for key in UNCHOSEN if config.get(f"model.{key}") == "auto"]
    memory, is_listed = model.get("memory.init_args", {}), isinstance(data, SequenceDataModule)
    if stored and _has_symbols(config):
        data.use_symbols(stored["preprocessing"])
    if isinstance(data, TextDataModule) and config.trainer.max_epochs is None and config.trainer.max_steps == -1:
        config.trainer.max_epochs = data.epochs
    if _counts_controls(config) and is_listed and data.stored_controls is not None:
        memory["controls"] = data.stored_controls[0].shape[-1]
    if _needs_width(config) and isinstance(data, RoomDataModule) and not stored:
        memory["hidden"] = [units_for(data.places)]
    if _sizes_a_map(config) and (stored or isinstance(data, SeriesDataModule)):
        _choose_for_map(memory, data, stored, config.seed_everything)
    if memory.get("prior") == "auto":
        memory["prior"] = None
    if _needs_width(config):
        has_only_the_cue = memory.get("first_state") == "cue" and not (memory.get("feedback") or memory.get("controls"))
        if has_only_the_cue and is_listed and not stored and model.get("cue_frames") == 1:
            check_first_frames(standardized(data))
        memory["hidden"] = stored["arguments"].get("hidden", []) if stored else [width_for(sum(stored_lengths(data)))]
    if memory.get("feedback_scale") == "auto":
        own = stored and stored["arguments"].get("feedback_scale", 0.1)
        memory["feedback_scale"] = own or _FEEDBACK_SCALES[max(stored_lengths(data)) > _SHORT_LINE]
    model.update(Namespace(**{key: UNCHOSEN[key] for key in left}))
    if "cue_frames" in left and isinstance(data, RoomDataModule):
        model.cue_frames = data.cue_frames
    elif "cue_frames" in left:
        if not is_listed:
            raise InputError("cue_frames auto needs a SequenceDataModule; give a number.")
        longest = max(map(len, data.stored))
        model.cue_frames = min(max(_SHORTEST_CUE, *opening_lengths(data.stored)), longest - 1)
    if isinstance(data, SeriesDataModule):
        _choose_for_recording(config, data, stored, left, make_module)
    if config.choose_memory and is_listed:
        config.choose_memory = False
        _choose_memory(model, data, stored, make_module)


def _needs_width(config: Namespace) -> bool:
    is_auto = config.get("model.memory.init_args.hidden") == "auto"
    return is_auto and not resolve_name(config.model.memory.class_path).sizes_itself


def _sizes_a_map(config: Namespace) -> bool:
    is_auto = "auto" in (config.get(f"model.memory.init_args.{key}") for key in ("hidden", "prior"))
    return is_auto and issubclass(resolve_name(config.model.memory.class_path), MapTPC)


def _choose_for_map(memory: Namespace, data: SeriesDataModule, stored: dict[str, Any] | None, seed: int) -> None:
    if stored:
        memory.update(
            Namespace(**{key: stored["arguments"].get(key) for key in ("hidden", "prior") if memory[key] == "auto"})
        )
        return

    def make(units: int, prior: float, number: int) -> MapTPC:
        own: dict[str, Any] = {"frame_shape": data.frame_shape, "hidden": units, "prior": prior, "seed": seed + number}
        return MapTPC(**memory.as_dict() | own)

    units = UNITS if memory["hidden"] == "auto" else [memory["hidden"]]
    priors = PRIORS if memory["prior"] == "auto" else [memory["prior"]]
    memory["hidden"], memory["prior"] = chosen_sizes(data, units, priors, make)


def _counts_controls(config: Namespace) -> bool:
    return config.get("model.memory.init_args.controls") == 0 and bool(
        config.get("data.init_args.controls") or getattr(resolve_name(config.data.class_path), "has_controls", False)
    )


def _has_symbols(config: Namespace) -> bool:
    """Tell whether the data numbers its symbols as a checkpoint says."""
    return bool(path := config.get("data.class_path")) and hasattr(resolve_name(path), "use_symbols")


def _choose_for_recording(
    config: Namespace, data: SeriesDataModule, stored: dict[str, Any] | None, left: list[str],
    make_module: Callable[..., MemoryModule],
) -> None:  # fmt: skip
    model = config.model
    if "differences" in left and stored:
        model.differences = stored.get("differences")
    elif "differences" in left and data.standardizes and make_module().memory.standardizes:
        model.differences, names = trending_channels(data.stored) or None, data.preprocessing.get("columns")
        if channels := model.differences:
            named = ", ".join(str(names[at] if names else at) for at in channels[:8]) + ", ..." * (len(channels) > 8)
            warn(f"The memory learns the changes of the channels that trend ({named}); model.differences sets them.")
    if "ridge" in left and stored and (ridge := stored.get("module", {}).get("ridge")):
        model.ridge = ridge  # lateral weights keep their first one
    elif penalties := [key for key in left if key in ("ridge", "weight_decay", "lr")]:
        trial = {"epochs": config.trainer.max_epochs, "anneals": bool(config.get("lr_scheduler"))}
        model.update(Namespace(**chosen_penalty(penalties, data, partial(make_module, init_from=None), **trial)))


def _choose_memory(
    model: Namespace, data: SequenceDataModule, stored: dict[str, Any] | None, make_module: Callable[..., MemoryModule]
) -> None:
    if stored:
        chosen = (stored["class"], stored["arguments"]) if stored["class"] in ("SparseTPC", "Hopfield") else None
    elif chosen := memory_that_holds(make_module(), data):
        if model.cue_frames == 1:
            model.cue_frames = max(opening_lengths(data.stored))
        cue = f" and a cue of {model.cue_frames} frames" * (model.cue_frames > 1)
        warn(f"A single layer cannot hold these sequences, so this run takes {chosen[0]}{cue}.")
    if chosen:
        kind = MEMORIES[chosen[0]]
        defaults = {name: one.default for name, one in signature(kind).parameters.items()}
        arguments = Namespace(**defaults | chosen[1])
        arguments.frame_shape = None  # the parser links it to the data
        model.memory = Namespace(class_path=f"{kind.__module__}.{kind.__name__}", init_args=arguments)
        model.rule = "auto"
