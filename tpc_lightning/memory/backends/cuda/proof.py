"""A kernel is trusted on a device once it has given the reference's result there, on a small case."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import warn
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.activations import ACTIVATIONS
from tpc_lightning.memory.backends import plain, reference
from tpc_lightning.memory.backends.interface import Energies, Lesson
from tpc_lightning.memory.batches import Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.protocol import Memory, Prediction, Step
from tpc_lightning.memory.ranks import ONE_PROCESS
from tpc_lightning.memory.rules import RULES
from tpc_lightning.memory.weights.synapses import Synapses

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
    cause = error.__cause__ or error
    reason = (str(cause).strip().splitlines() or [type(cause).__name__])[-1].rstrip(".")
    warn(
        f"The Triton kernel for a {'hidden' if use.width else 'single'} layer failed on {use.device} ({reason}). "
        "Plain torch takes over, which gives the right result more slowly."
    )


@torch.no_grad()
def _prove(use: Use, learn: Learn) -> None:
    own, wanted = _lesson(use, use.device, use.dtype), _lesson(use, torch.device("cpu"), torch.float64)
    start = [matrix.dense().clone() for matrix in wanted.matrices]
    assert own.network is not None
    sums = learn(own, own.network).sums
    expected = torch.cat([plain.learn(wanted).sums for _ in range(wanted.passes)])
    pairs = [(sums.sum(1).cpu(), expected.sum(1))]
    for before, learned, correct in zip(start, own.matrices, wanted.matrices, strict=True):
        pairs.append((learned.dense().cpu() - before, correct.dense() - before))
    for got, right in pairs:
        if not (gap := float((got - right).norm() / right.norm())) < _TOLERANCE[use.dtype]:
            raise KernelError(f"it differs from the reference by {gap:.1e}")


def _lesson(use: Use, device: torch.device, dtype: torch.dtype) -> Lesson:
    random = generator("proof")

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=random, dtype=torch.float32).div_(shape[-1] ** 0.5).to(device, dtype)

    shapes = [(use.width, use.width), (_PIXELS, use.width)] if use.width else [(_PIXELS, _PIXELS)]
    matrices = [Synapses(draw(*shape)) for shape in shapes]
    memory = _Plain(Network(ACTIVATIONS[use.activation](), matrices, 6, 0.1, "random", False)).to(device, dtype)
    batch = memory.as_batch([draw(length, _PIXELS) for length in ((3, 2) if use.batched else (3,))])
    passes = 1 if use.width else 2  # only a single layer's kernel goes through the passes itself
    learned = dict(zip(memory.network.names, matrices, strict=True))
    return Lesson(memory, memory.network, learned, batch, passes, RULES[use.rule](), 0.01, True, ONE_PROCESS)


class _Plain(Memory):
    """Just enough of a memory to learn by the reference's equations."""

    def __init__(self, network: Network) -> None:
        super().__init__(_PIXELS)
        self.network, self.matrices = network, nn.ModuleList(network.matrices)

    @property
    def state_width(self) -> int:
        return self.network.matrices[0].inputs

    def initial_state(self, noise: Tensor) -> Past:
        return Past([noise] * self.network.depth)

    def activities(self, state: Past) -> list[Tensor]:
        return state.activities

    def observe(self, state: Past, frame: Tensor) -> Past:
        return reference.observe(self.network, state, Inputs(frame))

    def predict(self, state: Past) -> Prediction:
        return Prediction(reference.predict(self.network, state, None)[0])

    def step_to(self, state: Past, frame: Tensor, first: bool = False) -> Step:
        return reference.step(self.network, state, Inputs(frame))
