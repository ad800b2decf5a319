"""Checkpoints. They hold tensors and plain values only, so that opening one never runs code.

state_dict    the memory's tensors, under "memory."
tpc           format_version, class, arguments, preprocessing, history, and a run's progress and module settings
config        a run's whole config; Lightning adds its own keys beside it

With the header's `differences`, the class and the arguments are those of the memory within a `Differences`.
"""

import errno
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import torch

from tpc_lightning.base.errors import InputError, machine_fault, warn, without_idle_settings
from tpc_lightning.base.files import AnyPath, replacing
from tpc_lightning.base.tensor_files import check_sums, load_tensors
from tpc_lightning.core.history import History
from tpc_lightning.core.memory import Memory
from tpc_lightning.layers.activations import Activation, as_activation
from tpc_lightning.layers.slots import PAPERS
from tpc_lightning.models.differences import Differences
from tpc_lightning.models.tpc import TPC

from .migrations import FORMAT_VERSION, migrate
from .registry import MEMORIES
from .stored_settings import (
    check_activation,
    class_name,
    missing_class,
    outline,
    plain_values,
    restored_part,
    warn_of_other_settings,
)

_PREFIX = "memory."


def save(memory: Memory, path: AnyPath) -> Path:
    """Write a memory, with all that is needed to recall from it and to go on learning.

    Args:
        memory: Any memory.
        path: The file. One that exists is replaced only once the new one is whole.

    Returns:
        The path.

    Raises:
        InputError: If the path cannot be written to.
    """
    write({"tpc": describe(memory), "state_dict": memory.state_dict(prefix=_PREFIX)}, path)
    return Path(path)


def load(
    path: AnyPath,
    *,
    activation: str | Activation | type[Activation] | None = None,
    memory_class: type[Memory] | None = None,
    **options: Any,
) -> Memory:
    """Read a memory, on the CPU, from `save`'s file, a Lightning checkpoint, or a state dict of the paper's code.

    Args:
        path: The file.
        activation: Your own activation, if the memory had one. For the paper's state dicts, linear or tanh.
        memory_class: Your own kind of memory, if it is one.
        options: Constructor arguments that replace the stored ones, such as `inference_steps`; for
            the paper's state dicts, also `frame_shape`. A part of your own goes here too, as in `decoder=module`.

    Returns:
        The memory, ready to recall or to learn more.

    Raises:
        InputError: If the file is missing, damaged or from a newer release, or needs a class that you did not give.
    """
    contents = _open(path)
    activation = activation() if isinstance(activation, type) else activation
    if "Wr.weight" in contents:
        return _from_authors(path, contents, activation, options)
    header = _header(path, contents)
    kind = memory_class or MEMORIES.get(header["class"])
    if kind is None:
        raise missing_class(path, header["class"], "memory_class")
    arguments = header["arguments"] | options
    if activation is not None:
        check_activation(path, arguments.get("activation"), as_activation(activation))
        arguments["activation"] = activation
    elif isinstance(own := arguments.get("activation"), dict):
        raise missing_class(path, own["class"], "activation")
    try:
        arguments |= {slot: restored_part(path, slot, arguments[slot]) for slot in PAPERS if slot in arguments}
        # The constructor draws a seed, which the stored one replaces.
        with torch.random.fork_rng(devices=[]), nullcontext() if options else without_idle_settings():
            memory = kind(**arguments)
    except TypeError as error:
        raise InputError(f"{path} cannot be made into a {kind.__name__}: {error}.") from error
    if channels := header.get("differences"):
        memory = Differences(memory, channels)
    restore(memory, contents, path)
    warn_of_other_settings(path, header["arguments"], arguments)
    return memory


def read(path: AnyPath) -> dict[str, Any]:
    """Read one of our checkpoints, checked and in today's format."""
    contents = _open(path)
    _header(path, contents)
    return contents


def check_whole(path: AnyPath) -> None:
    """Refuse a file whose checksums are wrong, which Lightning reads without noticing."""
    try:
        check_sums(path)
    except BadZipFile as error:
        raise InputError(f"{path} is damaged: {error}; use another checkpoint.") from error


def write(contents: dict[str, Any], path: AnyPath) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:  # how torch reports a full disk
            raise machine_fault(error) or OSError(errno.ENOSPC, "the disk seems to be full") from None


def describe(memory: Memory) -> dict[str, Any]:
    kind = type(memory.inner if isinstance(memory, Differences) else memory)
    return ({"differences": memory.channels} if isinstance(memory, Differences) else {}) | {
        "format_version": FORMAT_VERSION,
        "class": kind.__name__ if kind in MEMORIES.values() else class_name(kind),
        "arguments": plain_values(memory.arguments()),
        "preprocessing": memory.preprocessing,
        "history": memory.data_history,
    }


def restore(memory: Memory, contents: dict[str, Any], path: AnyPath) -> None:
    """Load a checkpoint into an existing memory, which takes the stored dtype."""
    prepare(memory, contents, path)
    state = {
        key.removeprefix(_PREFIX): value for key, value in contents["state_dict"].items() if key.startswith(_PREFIX)
    }
    try:
        memory.load_state_dict(state)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())} Use another checkpoint.") from error


def restore_beside_memory(module: torch.nn.Module, contents: dict[str, Any]) -> None:
    """Load the tensors that a subclass of `MemoryModule` holds besides its memory."""
    others = {key: value for key, value in contents["state_dict"].items() if not key.startswith(_PREFIX)}
    if others:
        module.load_state_dict(module.state_dict() | others, strict=False)


def start_from(memory: Memory, path: AnyPath) -> None:
    """Load a checkpoint into the memory of a new run, whose own settings win over the stored ones."""
    contents, own = read(path), describe(memory)["arguments"]
    restore(memory, contents, path)
    stored = contents["tpc"]["arguments"]
    if changed := [name for name in own if name not in ("init", "activation") and stored.get(name) != own[name]]:
        changes = ", ".join(f"{name} {own[name]} in place of {stored.get(name)}" for name in changed)
        warn(f"This run has {changes} as in {path}; set model.memory's keys to keep the stored values.")


def prepare(memory: Memory, contents: dict[str, Any], path: AnyPath) -> None:
    """Refuse a checkpoint that does not fit the memory, and make the memory ready for its tensors."""
    stored, own = _header(path, contents), describe(memory)
    if outline(stored) != outline(own):
        raise InputError(
            f"{path} holds a {outline(stored)}, but the model and data make a {outline(own)}; "
            "use the settings that it was trained with."
        )
    if (marker := contents["state_dict"].get(_PREFIX + "offset")) is not None:
        memory.to(marker.dtype)
    memory.preprocessing, memory.data_history = stored["preprocessing"].copy(), stored.get("history", History())


def data_paths(path: AnyPath) -> list[str]:
    """List the files and folders that a run was given as data, and those of the runs that it started from."""
    found, seen = list[str](), set[Path]()
    while Path(path).is_file() and Path(path) not in seen:
        seen.add(Path(path))
        config = _open(path).get("config", {})
        given = config.get("data", {}).get("init_args", {})
        for paths in given.get("path"), given.get("test_path"):
            found += [paths] if isinstance(paths, str) else paths or []
        path = config.get("model", {}).get("init_from") or ""
    return found


def _open(path: AnyPath) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"There is no checkpoint file at {path}; a run keeps its own in checkpoints/last.ckpt.")
    try:
        contents = load_tensors(path)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check its permissions.") from error
    except Exception as error:  # damaged bytes can make the unpickler raise anything
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values; use another checkpoint."
        ) from error
    if not isinstance(contents, dict):
        raise InputError(
            f"{path} holds a {type(contents).__name__} and not a checkpoint; use a file from tpc.save or fit."
        )
    return contents


def _header(path: AnyPath, contents: dict[str, Any]) -> dict[str, Any]:
    header = contents.get("tpc")
    if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
        fix = "convert it with tpc.load and tpc.save" if "Wr.weight" in contents else "use a file from tpc.save or fit"
        raise InputError(f"{path} is not a tpc_lightning checkpoint; {fix}.")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}, newer than the {FORMAT_VERSION} "
            "that this release reads; upgrade tpc_lightning."
        )
    parts = [header.get("arguments"), header.get("preprocessing"), contents.get("state_dict")]
    if (
        not all(isinstance(part, dict) for part in parts)
        or "class" not in header
        or "frame_shape" not in header["arguments"]
    ):
        raise InputError(f"{path} is damaged: part of it is missing; use another checkpoint.")
    migrate(contents)
    return header


def _from_authors(
    path: AnyPath, state: dict[str, Any], activation: str | Activation | None, options: dict[str, Any]
) -> TPC:
    if activation is None:
        raise InputError(
            f"{path} is a state dict of the paper's code, which does not record its activation; "
            "give activation as linear or tanh."
        )
    if biases := [key for key in ("Wr.bias", "Wout.bias") if key in state and state[key].any()]:
        raise InputError(
            f"{path} has {biases[0]}, but tPC has no biases; save a network that was trained without them."
        )
    weights = [state[key] for key in ("Wr.weight", "Wout.weight") if key in state]
    return TPC.from_weights(weights, activation, **options)
