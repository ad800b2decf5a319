"""The untrained twin of a memory, as a control."""

from inspect import signature
from typing import Any

import torch

from tpc_lightning.base.errors import InputError, without_idle_settings
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.controlled import ControlledMemory
from tpc_lightning.core.learner import learning_mode
from tpc_lightning.core.memory import Memory
from tpc_lightning.models.differences import Differences


def untrained_twin(memory: Memory, learned: Batch) -> Memory:
    """Make the memory anew with its seed and its units, as it is after no epochs on the `learned` frames."""
    twin = _made_anew(memory)
    with learning_mode():
        twin.fit_scaling([learned], None)
    return twin


def _made_anew(memory: Memory) -> Memory:
    arguments: dict[str, Any] = memory.arguments()
    parts = (part for value in arguments.values() for part in (value if isinstance(value, list) else [value]))
    if any(isinstance(part, torch.nn.Module) for part in parts):
        raise InputError("This network has modules of your own, which cannot be made anew; give one as untrained.")
    if isinstance(memory, Differences):
        twin: Memory = Differences(_made_anew(memory.inner), memory.channels)
    else:
        seed = {"seed": memory.learning_counters.seed} if "seed" in signature(type(memory)).parameters else {}
        with torch.random.fork_rng(devices=[]), without_idle_settings():
            twin = type(memory)(**arguments | seed)
    twin.to(memory.device, memory.dtype)
    twin.offset, twin.scale, twin.noise_unit = memory.offset, memory.scale, memory.noise_unit
    if isinstance(memory, ControlledMemory) and memory.control_width:
        twin.standardize_controls(memory.control_offset, memory.control_scale)
    if isinstance(memory, Differences):
        twin.first_change = memory.first_change
    return twin
