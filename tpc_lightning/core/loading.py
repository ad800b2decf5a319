"""Saving and loading a memory's state dict, with its counters, and with buffers that have grown."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor

from .learner import Counters
from .units import Units


class Loadable(Units):
    """The part of `Memory` that saves and loads.

    Attributes:
        learning_counters: Its seed, and the epochs and passes that it has been through over all calls.
    """

    def __init__(self, frame_shape: int | Sequence[int]) -> None:
        super().__init__(frame_shape)
        self.learning_counters = Counters()

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        if tensor is not None:  # as it grows, only its first shape tells which axes belong to a frame
            vars(self).setdefault("_first_shapes", {}).setdefault(name, tensor.shape)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.noise_unit is not None:
            destination[prefix + "noise_unit"] = torch.tensor(self.noise_unit, dtype=torch.float64)
        destination[prefix + "learning_counters"] = torch.tensor(astuple(self.learning_counters))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A memory's own buffers grow as it stores, so they take the shapes of what is loaded.
        shapes = {
            name: state_dict[prefix + name].shape
            for name, _ in self.named_buffers(recurse=False)
            if prefix + name in state_dict
        }
        for name, shape in shapes.items():
            self._check_frame_size(name, shape)
        for name, shape in shapes.items():
            setattr(self, name, getattr(self, name).new_empty(shape))
        if "offset" in shapes:
            unit = state_dict.pop(prefix + "noise_unit", None)
            self.noise_unit = None if unit is None else float(unit)
        if (counters := state_dict.pop(prefix + "learning_counters", None)) is not None:
            self.learning_counters = Counters(*counters.tolist())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _check_frame_size(self, name: str, shape: torch.Size) -> None:
        first = vars(self)["_first_shapes"].get(name, ())
        if name in ("offset", "scale") and shape.numel():
            first = (self.pixels,)
        elif 0 not in first:  # any axis may be the one that grows, but a frame's is usually the last
            first, shape = first[-1:] if self.pixels > 1 else (), shape[-1:]
        for own, stored in zip(first, shape, strict=True) if len(first) == len(shape) else ():
            if own == self.pixels != stored:
                raise RuntimeError(
                    f"size mismatch for {name}: it was stored for frames of {stored} values, but this "
                    f"{type(self).__name__}'s have {self.pixels}; make the memory with the stored frame_shape."
                )
