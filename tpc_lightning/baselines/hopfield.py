"""Asymmetric Hopfield memories: next frame = Σ separation(similarity(key, query)) · the key's successor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number, warn_idle
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import dot_products, precise, row_space
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.steps import Prediction


@dataclass(frozen=True)
class _Index:
    """The stored keys as recall needs them. Whitened keys are coordinates along `directions`."""

    source: Tensor  # the buffer that it was built from
    keys: Tensor
    squared_norms: Tensor  # of each key joined with its context
    directions: Tensor | None
    gains: Tensor | None


class Hopfield(Memory):
    """A memory that keeps every frame, and predicts the successors of those that resemble the present one.

    By default it is the paper's modern continuous asymmetric Hopfield network (MCAHN). With
    `separation="polynomial"` it is the asymmetric Hopfield network (AHN).
    """

    keys: Tensor
    successors: Tensor
    positions: Tensor
    _index: _Index | None = None

    def __init__(
        self,
        frame_shape: Sequence[int],
        similarity: str = "dot",
        separation: str = "softmax",
        beta: float = 5.0,
        degree: int = 1,
        whitening: float | None = None,
        context: int = 1,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            similarity: dot, cosine, or euclidean, which is minus the squared distance.
            separation: softmax, polynomial, or max, which takes the most similar key alone.
            beta: The sharpness of the softmax.
            degree: The power of the polynomial.
            whitening: λ. Keys and queries go through (XᵀX + λI)^(-1/2), with the keys in the rows of X.
            context: How many of the last frames make a key or a query.
        """
        super().__init__(frame_shape)
        self.similarity = check_choice("similarity", similarity, ("dot", "cosine", "euclidean"))
        self.separation = check_choice("separation", separation, ("softmax", "polynomial", "max"))
        self.beta = check_number("beta", beta)
        self.degree = check_count("degree", degree)
        for name, is_set, user in ("beta", beta != 5, "softmax"), ("degree", degree != 1, "polynomial"):
            if is_set and separation != user:
                warn_idle(name, f"unless the separation is {user}")
        self.whitening = None if whitening is None else check_number("whitening", whitening, zero=True)
        self.context = self.frames_in_context = check_count("context", context)
        self.markov = self.context == 1
        self.register_buffer("keys", torch.zeros(0, self.pixels))
        self.register_buffer("successors", torch.zeros(0, self.pixels))
        self.register_buffer("positions", torch.zeros(0, dtype=torch.long))

    def store(self, batch: Batch) -> None:
        size = 2 * (len(self.keys) + sum(batch.lengths) - len(batch)) * self.pixels * self.keys.element_size()
        check_memory("The stored frames", size, "lower the length or the resolution", self.device)
        real = batch.real[:, 1:]
        if batch.start is not None:
            real = real & (torch.arange(2, batch.time + 1, device=real.device) == batch.time)
        self.keys = torch.cat([self.keys, batch.frames[:, :-1][real]])
        self.successors = torch.cat([self.successors, batch.frames[:, 1:][real]])
        self.positions = torch.cat([self.positions, real.nonzero()[:, 1] + (batch.start or 0)])

    def initial_state(self, noise: Tensor) -> tuple[Tensor, ...]:
        """Return an empty state. Later, a state is the last `context` frames, newest first."""
        self._index = None  # a new recall sees settings and keys that were edited in place
        self._current_index()
        return ()

    def observe(self, state: tuple[Tensor, ...], frame: Tensor) -> tuple[Tensor, ...]:
        return (frame, *state)[: self.context]

    def predict(self, state: tuple[Tensor, ...]) -> Prediction:
        index = self._current_index()
        frames = torch.stack(state).to(index.keys.device).to(index.keys.dtype)
        queries = frames if index.directions is None or index.gains is None else frames @ index.directions * index.gains
        scores = self._join(dot_products(queries, index.keys).unbind())
        if self.similarity == "cosine":
            norms = (self._squared_norm(frames, queries, index) * index.squared_norms).sqrt()
            scores = scores / norms.clamp_min(torch.finfo(scores.dtype).tiny)
        elif self.similarity == "euclidean":
            scores = 2 * scores - self._squared_norm(frames, queries, index) - index.squared_norms
        if self.separation == "max":
            return Prediction(self.successors[scores.argmax(-1).to(self.device)])
        if self.separation == "polynomial":
            return Prediction((scores**self.degree).to(self.successors) @ self.successors)
        shares = (self.beta * scores).softmax(-1).to(self.successors)
        # Shares this small add nothing, and their subnormal products are a hundred times slower.
        shares, successors = shares.masked_fill(shares <= 1e-30, 0), self.successors
        if successors.device.type == "cpu":  # elsewhere, waiting for the list would cost more than it saves
            [used] = shares.flatten(0, -2).any(0).nonzero(as_tuple=True)
            if 3 * len(used) < len(successors):
                shares, successors = shares.index_select(-1, used), successors.index_select(0, used)
        return Prediction(shares @ successors)

    def frame_span(self) -> Tensor:
        return row_space(self.keys)[0]

    def arguments(self) -> dict[str, Any]:
        names = ("similarity", "separation", "beta", "degree", "whitening", "context")
        return super().arguments() | {name: getattr(self, name) for name in names}

    def _current_index(self) -> _Index:
        """Return the index, built anew if the keys were replaced, as they are by storing, loading and moving."""
        if self._index is not None and self._index.source is self.keys:
            return self._index
        if not len(self.keys):
            raise InputError("This Hopfield memory is empty; memorize sequences before you recall.")
        keys, directions, gains = self.keys, None, None
        if self.whitening is not None:
            directions, singular = row_space(self.keys)
            gains = (singular.square() + self.whitening).rsqrt()
            keys = precise(self.keys) @ directions * gains
        elif self.similarity != "dot":
            keys = precise(keys)  # neighbouring video frames differ by less than float32 resolves in a norm
        self._index = _Index(self.keys, keys, self._join([keys.square().sum(-1)] * self.context), directions, gains)
        return self._index

    def _squared_norm(self, frames: Tensor, queries: Tensor, index: _Index) -> Tensor:
        """Return the squared norm of a context's whitened frames, joined.

        Their part outside the keys' span meets no key, but it counts here.
        """
        squares = queries.square().sum(-1, keepdim=True)
        if self.whitening and index.gains is not None:
            outside = frames.square().sum(-1, keepdim=True) - (queries / index.gains).square().sum(-1, keepdim=True)
            squares = squares + outside.clamp_min(0) / self.whitening
        return squares.sum(0)

    def _join(self, by_lag: Sequence[Tensor]) -> Tensor:
        """Sum, for each key, the values of the keys that came `lag` frames before it in its own sequence."""
        total = by_lag[0]
        for lag, values in enumerate(by_lag[1:], 1):
            total = total + values.roll(lag, -1) * (self.positions >= lag).to(values.device)
        return total
