"""One weight matrix, with the state that rules keep for it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.rules import RuleState

# An input counts as inside the span when what is left of it is this many roundings of its norm.
_ROUNDINGS = 16


class Synapses(nn.Module):
    """W, held whole, or as W = V Qᵀ with Q an orthonormal basis of the inputs seen so far.

    The second form is exact from zero weights, under any rule whose updates are sums of e aᵀ.
    `weight` is W or V, (out, in) or (out, rank), and `basis` is Q or None.
    """

    basis: Tensor | None

    def __init__(self, weight: Tensor, basis: Tensor | None = None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.register_buffer("basis", basis)
        self.inputs = weight.shape[-1] if basis is None else len(basis)
        # By owner. Not buffers, since `exact` keeps float64 whatever the memory's dtype.
        self.states: dict[str, RuleState] = {}

    @classmethod
    def zeros(cls, outputs: int, inputs: int) -> "Synapses":
        return cls(torch.zeros(outputs, 0), torch.zeros(inputs, 0))

    def forward(self, activity: Tensor) -> Tensor:
        return (activity if self.basis is None else activity @ self.basis) @ self.weight.mT

    def coordinates(self, activity: Tensor) -> Tensor:
        """What `weight` multiplies, in float64."""
        return precise(activity) if self.basis is None else precise(activity) @ precise(self.basis)

    def dense(self) -> Tensor:
        if self.basis is None:
            return self.weight.detach()
        self.check_memory(1)
        return self.weight @ self.basis.mT

    def densify(self) -> None:
        if self.basis is not None:
            if statistics := self.states.get("exact"):
                statistics["inputs"] = statistics["inputs"] @ precise(self.basis).to(statistics["inputs"]).mT
            self._replace(self.dense(), None)

    def span(self, activity: Tensor) -> None:
        """Extend the basis to hold these rows, or go dense once two factors would outweigh one matrix."""
        if self.basis is None:
            return
        if self.basis.shape[1] == 0:
            if 2 * len(activity) > self.inputs:
                return self.densify()
            new = torch.linalg.qr(precise(activity).mT).Q
        else:
            self._mend_basis()
            new = _new_directions(precise(activity), precise(self.basis), self.weight.dtype)
        if added := new.shape[1]:
            if statistics := self.states.get("exact"):
                statistics["inputs"] = nn.functional.pad(statistics["inputs"], (0, added))
            basis = torch.cat([self.basis, new.to(self.basis)], 1) if self.basis.numel() else new.to(self.basis)
            self._replace(nn.functional.pad(self.weight, (0, added)), basis)
            if 2 * basis.shape[1] > self.inputs:
                self.densify()

    def rule_state(self, owner: str) -> RuleState:
        """The state of a local rule, on the weights' device and in their dtype."""
        state = self.states.setdefault(owner, {})
        for name, value in state.items():
            if isinstance(value, Tensor):
                state[name] = value.to(self.weight if value.is_floating_point() else self.weight.device)
        return state

    def check_memory(self, copies: int) -> None:
        shape = self.weight.shape
        size = copies * shape[:-1].numel() * self.inputs * self.weight.element_size()
        fix = "lower the resolution or hidden, or use a single layer with rule normalized or exact"
        check_memory(f"Dense weights of {shape[-2]:,} x {self.inputs:,}", size, fix, self.weight.device)

    def _mend_basis(self) -> None:
        """After `.double()`, the basis is only as orthonormal as float32 made it."""
        assert self.basis is not None
        if self.basis.dtype == torch.float64 and (self.basis.square().sum(0) - 1).abs().max() > 1e-13:
            basis, triangle = torch.linalg.qr(self.basis)
            if statistics := self.states.get("exact"):
                statistics["inputs"] = statistics["inputs"] @ triangle.to(statistics["inputs"]).mT
            self._replace(self.weight @ triangle.mT, basis)

    def _replace(self, weight: Tensor, basis: Tensor | None) -> None:
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.basis = basis

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for owner, state in self.states.items():
            for name, value in state.items():
                if isinstance(value, Tensor):
                    destination[f"{prefix}state/{owner}/tensor/{name}"] = value
                else:
                    dtype = torch.float64 if isinstance(value, float) else None
                    destination[f"{prefix}state/{owner}/number/{name}"] = torch.tensor(value, dtype=dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (weight := state_dict.get(prefix + "weight")) is not None:
            basis = state_dict.get(prefix + "basis")
            inputs = weight.shape[-1] if basis is None else len(basis)
            # Any other shape is left for torch to report as a mismatch.
            if (*weight.shape[:-1], inputs) == (*self.weight.shape[:-1], self.inputs):
                # With the stored strides too, since rounding follows them and a resumed run should not differ.
                empty = partial(torch.empty_like, dtype=self.weight.dtype, device=self.weight.device)
                self._replace(empty(weight), None if basis is None else empty(basis))
            self.states = {}
        for key in [key for key in state_dict if key.startswith(prefix + "state/")]:
            _, owner, kind, name = key.removeprefix(prefix).split("/", 3)
            value = state_dict.pop(key)
            self.states.setdefault(owner, {})[name] = value.clone() if kind == "tensor" else value.tolist()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _new_directions(rows: Tensor, basis: Tensor, dtype: torch.dtype) -> Tensor:
    rows = nn.functional.normalize(rows, dim=-1, eps=1e-150)
    rest = rows - rows @ basis @ basis.mT
    rest -= rest @ basis @ basis.mT  # one projection leaves its own rounding inside the span
    tolerance = _ROUNDINGS * torch.finfo(dtype).eps
    rest = rest[rest.norm(dim=-1) > tolerance]
    if not len(rest):
        return rest.mT
    directions, singular, _ = torch.linalg.svd(rest.mT, full_matrices=False)
    directions = directions[:, singular > tolerance]
    return torch.linalg.qr(directions - basis @ (basis.mT @ directions)).Q
