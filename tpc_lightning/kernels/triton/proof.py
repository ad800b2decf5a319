"""The self-test of Triton kernels. One is trusted on a device once it matches the plain loop there, on a small case."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.frame_learner import learn_pass
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rules import RuleSettings, as_rule
from tpc_lightning.layers import decoders
from tpc_lightning.layers.activations import as_activation
from tpc_lightning.layers.dense import DenseLayer
from tpc_lightning.layers.first_weights import FirstWeights
from tpc_lightning.layers.layer import Site
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.scan import plain_scan
from tpc_lightning.layers.single import Single

# Up to this width, the kernel for a hidden layer holds the Gram matrix itself, and not a span.
NARROW = 128
# With this many, a single layer's kernel holds a row in all three of its parts.
_PIXELS = 35
# Of the change in the weights, and of the energies.
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}

Learn = Callable[[Lesson, Network], Energies]


class KernelError(Exception):
    """A kernel could not be built, or gave a wrong result."""


class Use(NamedTuple):
    """What decides which of a kernel's code runs, besides its blocks' sizes. `width` is 0 for a single layer."""

    device: torch.device
    dtype: torch.dtype
    width: int
    rule: str
    activation: str
    batched: bool

    @classmethod
    def of(cls, like: Tensor, width: int, rule: str, activation: str, batched: bool) -> "Use":
        if not width:
            return cls(like.device, like.dtype, 0, rule, "linear", batched)
        return cls(like.device, like.dtype, 21 if width <= NARROW else NARROW + 3, rule, activation, True)


verdicts: dict[Use, bool] = {}


def is_trusted(use: Use, learn: Learn) -> bool:
    if use not in verdicts:
        try:
            _prove(use, learn)
            verdicts[use] = True
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a missing compiler, an old driver or a new Triton can each raise anything
            distrust(use, error)
    return verdicts[use]


def distrust(use: Use, error: Exception) -> None:
    failed = [(other.device, bool(other.width)) for other, trusted in verdicts.items() if not trusted]
    verdicts[use] = False
    if (use.device, bool(use.width)) in failed:  # it has been said
        return
    _warn_of_failure(f"a {'hidden' if use.width else 'single'} layer", use.device, error)


@cache
def scan_is_trusted(scan: Callable[..., Tensor], device: torch.device, dtype: torch.dtype) -> bool:
    """Tell whether a kernel for the gated scan matches the plain one on this device, in both directions."""
    factors, drives = torch.rand(2, 5, 3, _PIXELS, generator=generator("proof"), dtype=dtype).to(device)
    try:
        for reverse in (False, True):
            got, right = (one(factors, drives[0], drives, reverse) for one in (scan, plain_scan))
            if not (gap := float((got - right).norm() / right.norm())) < _TOLERANCE[dtype]:
                raise KernelError(f"it differs from the plain loop by {gap:.1e}")
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # as in `is_trusted`
        _warn_of_failure("gated layers", device, error)
        return False
    return True


def _warn_of_failure(purpose: str, device: torch.device, error: Exception) -> None:
    cause = error.__cause__ or error
    reason = (str(cause).strip().splitlines() or [type(cause).__name__])[-1].rstrip(".")
    warn(
        f"The Triton kernel for {purpose} failed on {device} ({reason}). "
        "Plain torch takes over, which gives the right result more slowly."
    )


@torch.no_grad()
def _prove(use: Use, learn: Learn) -> None:
    own: Any
    wanted: Any
    own, wanted = _lesson(use, use.device, use.dtype), _lesson(use, torch.device("cpu"), torch.float64)
    network, reference = own.memory.network, wanted.memory.network
    start = [matrix.dense().clone() for matrix in reference.matrices]
    sums = learn(own, network).sums
    expected = torch.cat([learn_pass(wanted, "per-frame").sums for _ in range(wanted.passes)])
    pairs = [(sums.sum(1).cpu(), expected.sum(1))]
    for before, learned, correct in zip(start, network.matrices, reference.matrices, strict=True):
        pairs.append((learned.dense().cpu() - before, correct.dense() - before))
    for got, right in pairs:
        if not (gap := float((got - right).norm() / right.norm())) < _TOLERANCE[use.dtype]:
            raise KernelError(f"it differs from the plain loop by {gap:.1e}")


def _lesson(use: Use, device: torch.device, dtype: torch.dtype) -> Lesson:
    memory, random = _SmallNetwork(use).to(device, dtype), generator("proof")
    lengths = (3, 2) if use.batched else (3,)
    frames = [torch.randn(length, _PIXELS, generator=random, dtype=torch.float32) / _PIXELS**0.5 for length in lengths]
    passes = 1 if use.width else 2  # only a single layer's kernel goes through the passes itself
    rule = as_rule(use.rule, RuleSettings(weight_decay=0.5))
    assert rule is not None
    return Lesson(memory, memory.learned_parts(), memory.as_batch(frames), passes, rule, 0.01, True)


class _SmallNetwork(NetworkMemory):
    """The network on which a kernel is tried."""

    def __init__(self, use: Use) -> None:
        super().__init__(_PIXELS)
        f, draw = as_activation(use.activation), FirstWeights("uniform", seed=0)
        site = Site(0, use.width, _PIXELS, f, decoders.Linear())
        self.layer = DenseLayer(site, draw) if use.width else Single(_PIXELS, _PIXELS, f, site.decoder, 1, 0, draw)

    @property
    def network(self) -> Network:
        return Network([self.layer], steps=6, rate=0.1, draws_first_state=True)
