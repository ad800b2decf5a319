"""`memorize`: epochs and batches around the learning loop, and the curve that they leave."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.seeds import generator

from .batches import Batch, Sequences
from .learning.learners import Learner
from .models.tpc import TPC
from .protocol import Memory
from .rules import Rule

_QUIET_SECONDS = 2.0


class LearningCurve(Sequence[float]):
    """The energy by epoch: the mean, over the frames, of the squared errors that the rule met.

    Attributes:
        path: The path that learning took, such as "basis+solve+squaring" or "per-frame".
    """

    def __init__(self, epochs: int, path: str, energies: Callable[[], Tensor]) -> None:
        self._epochs, self.path, self._energies = epochs, path, energies

    @cached_property
    def by_layer(self) -> Tensor:
        """(epochs, layers), from the frame upwards."""
        return self._energies().cpu()

    @cached_property
    def energy(self) -> Tensor:
        """(epochs,)"""
        return self.by_layer.sum(-1)

    def __len__(self) -> int:
        return self._epochs

    def __getitem__(self, index: Any) -> Any:
        return self.energy[index].tolist()

    def __repr__(self) -> str:
        return f"LearningCurve({len(self)} epochs, path {self.path})"

    def __reduce__(self) -> tuple[Any, ...]:
        return LearningCurve, (self._epochs, self.path, self.by_layer.clone)


def memorize(
    memory: Memory,
    sequences: Sequences,
    epochs: int = 100,
    rule: str | Rule = "normalized",
    lr: float | None = None,
    *,
    batch_size: int | None = None,
    shuffle: bool = False,
    updates: str = "frame",
    ridge: float = 0.0,
    fast: bool = True,
    callback: Callable[[int, float], Any] | None = None,
    progress: bool | None = None,
) -> LearningCurve:
    """Learn the sequences in place. A later call goes on from where this one ends.

    Args:
        memory: A TPC, a Hopfield, or your own Memory.
        sequences: (time, *frame), (batch, time, *frame), (members, batch, time, *frame), or a list.
        epochs: Passes over the sequences. Hopfield and `exact` take one, whatever this says.
        rule: normalized, hebbian, adam, exact, or your own Rule.
        lr: The learning rate. By default 0.5 for normalized, 1e-3 for hebbian and 1e-4 for adam.
        batch_size: Sequences that share an update. By default all of them.
        shuffle: Deal the batches anew in each epoch.
        updates: Change the weights after each "frame", or once a "sequence" by the mean over its frames.
        ridge: The weight penalty of `exact`.
        fast: False forces the plain per-frame loop.
        callback: Called after each epoch with its number, from 0 in each call, and its energy.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.
    """
    learner = Learner(memory, rule, lr, updates=updates, ridge=ridge, fast=fast)
    everything = memory.as_batch(sequences)
    epochs = check_count("epochs", epochs, 0)
    epochs = 1 if learner.one_shot else epochs
    size = len(everything) if batch_size is None else check_count("batch_size", batch_size)

    if isinstance(memory, TPC) and learner.folds and size >= len(everything) and callback is None and epochs > 1:
        energies = learner.leap(everything, epochs)
        memory.epochs += epochs
        return LearningCurve(epochs, learner.path, energies)

    curve = []
    for epoch in _with_progress(epochs, progress):
        batches = _deal(memory, everything, size, shuffle)
        met = torch.tensor([learner.step(batch) for batch in batches], dtype=torch.float64)
        shares = torch.tensor([batch.transitions / everything.transitions for batch in batches], dtype=torch.float64)
        curve.append(shares @ met)
        if isinstance(memory, TPC):
            memory.epochs += 1
        if callback:
            callback(epoch, float(curve[-1].sum()))
    return LearningCurve(epochs, learner.path, lambda: torch.stack(curve) if curve else torch.zeros(0, 1))


def _deal(memory: Memory, everything: Batch, size: int, shuffle: bool) -> list[Batch]:
    if size >= len(everything):
        return [everything]
    order = torch.arange(len(everything))
    if shuffle and isinstance(memory, TPC):
        order = torch.randperm(len(everything), generator=generator(memory.seed, "shuffle", memory.epochs))
    return [everything.select(part.tolist()) for part in order.split(size)]


def _with_progress(epochs: int, progress: bool | None) -> Iterator[int]:
    started, bar = time.monotonic(), None
    with ExitStack() as stack:
        for epoch in range(epochs):
            if bar is None and (progress or (progress is None and time.monotonic() - started > _QUIET_SECONDS)):
                from rich.console import Console  # late, so that short work does not pay for the import
                from rich.progress import Progress

                console = Console(stderr=True)
                hidden = not (progress or console.is_terminal or console.is_jupyter)
                bar = stack.enter_context(Progress(console=console, transient=not progress, disable=hidden))
                task = bar.add_task("memorizing", total=epochs, completed=epoch)
            yield epoch
            if bar is not None:
                bar.advance(task)
