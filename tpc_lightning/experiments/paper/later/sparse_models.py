"""The five memories that are compared on sparse frames, behind one interface for learning and recall."""

import inspect
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import without_cautions
from tpc_lightning.base.seeds import generator
from tpc_lightning.baselines.attractor_model import PAM
from tpc_lightning.baselines.hopfield import Hopfield
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.cues import first_state_noise
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.steps import Prediction
from tpc_lightning.experiments.paper.experiment import TPC1, TPC2, Settings
from tpc_lightning.models.sparse.memory import SparseTPC
from tpc_lightning.models.tpc import TPC

from .sparse_tasks import strongest

SPARSE, ATTRACTORS, HOPFIELD = "SparseTPC", "PAM", "Hopfield"
#: Each model's key in an experiment's settings.
KEYS = {TPC1: "single_layer", TPC2: "hidden_layer", SPARSE: "sparse", ATTRACTORS: "pam", HOPFIELD: "hopfield"}


class DrawingHopfield(Hopfield):
    """A Hopfield memory that can draw one successor by its softmax, where it would otherwise blend them."""

    def draw(self, state: Any, generators: Sequence[torch.Generator]) -> Prediction:
        successors, self.successors = self.successors, torch.eye(len(self.successors))  # which predicts the shares
        try:
            rows = zip(self.predict(state).frame, generators, strict=True)
        finally:
            self.successors = successors
        return Prediction(torch.cat([successors[shares.multinomial(1, generator=random)] for shares, random in rows]))


_KINDS: dict[str, Any] = {TPC1: TPC, TPC2: TPC, SPARSE: SparseTPC, ATTRACTORS: PAM, HOPFIELD: DrawingHopfield}


def allowance(settings: Settings, size: int) -> int:
    """Return the budget of stored numbers, which is PAM's count of weights.

    A model stays within it, unless its settings give `hidden`.
    """
    return int((settings["pam"]["cells"] ** 2 + 1) * size**2)


def entrants(settings: Settings, size: int, sequences: int = 1) -> dict[str, Settings]:
    """Return each model's settings. Unless they give `hidden`, a layer is as wide as the allowance permits."""

    def widest(numbers: Callable[[int], int]) -> int:
        return bisect_right(range(1, most := allowance(settings, size)), most, key=numbers)

    # Beside its two matrices, a TPC keeps its scaling, and a map from the first frames to their hidden states.
    cues = min(sequences, size)
    sized: dict[str, Settings] = {
        TPC2: {"hidden": [widest(lambda units: (units + cues) * (units + size) + units + 2 * size)]},
        SPARSE: {"hidden": widest(lambda units: units * (2 * units + size + 1)), "columns": True},
    }
    return {model: sized.get(model, {}) | settings[key] for model, key in KEYS.items()}


class Contestant:
    """A memory with its settings. Every frame that it puts out is cut to the five strongest values.

    A setting is an argument of the memory's class or of `memorize`, or one of these:

    - `infers_own_frames`: offline, a hidden layer is inferred from the frame that was put out, and not just predicted.
    - `draw_deviation`: a frame is drawn by adding this much noise to the prediction, and not by the memory itself.
    - `trust`: in a reconstruction, the weight of the noisy frame beside the memory's own estimate.
    """

    def __init__(self, model: str, settings: Settings, size: int, seed: int) -> None:
        self.seed, self.learning = seed, dict(settings)
        self.infers_own_frames = self.learning.pop("infers_own_frames", False)
        self.draw_deviation, self.trust = self.learning.pop("draw_deviation", None), self.learning.pop("trust", 0)
        accepted = inspect.signature(_KINDS[model]).parameters
        arguments = {name: self.learning.pop(name) for name in settings if name in accepted}
        self.memory: Memory = _KINDS[model]((size,), **arguments, **({"seed": seed} if "seed" in accepted else {}))

    def learn(self, sequences: Tensor) -> None:
        with without_cautions():
            memorize(self.memory, sequences, **self.learning, progress=False)

    @property
    def numbers_stored(self) -> int:
        """The count of stored numbers.

        It includes a SparseTPC's lateral weights even where only learning needs them, since its rivals can learn on.
        """
        memory = self.memory
        if isinstance(memory, SparseTPC) and not memory.weights.is_sharp:
            return memory.numbers_stored + memory.weights.lateral.numel()
        return memory.numbers_stored

    @torch.no_grad()
    def replay(self, cues: Tensor, steps: int, draw: int | None = None) -> Iterator[Tensor]:
        """Yield the frames after (batch, size) cues, offline. With `draw`, the number of a round, they are sampled."""
        memory, first = self.memory, (draw or 0) * len(cues)
        ids = range(first, first + len(cues))
        loop, generators = self._started(cues, ids), [generator(self.seed, "sample", at) for at in ids]
        for _ in range(steps):
            draws_itself = draw is not None and self.draw_deviation is None
            frames, state = memory.draw(loop.state, generators) if draws_itself else memory.predict(loop.state)
            frames = memory.decode(frames)
            if draw is not None and not draws_itself:
                frames = frames + self.draw_deviation * torch.randn(frames.shape, generator=generators[0])
            yield (frames := strongest(frames))
            is_inferred = self.infers_own_frames or state is None
            loop.move_to(memory.observe(loop.state, self._encoded(frames)) if is_inferred else state)

    @torch.no_grad()
    def watch(self, sequences: Tensor) -> tuple[Tensor, Tensor]:
        """Return each frame after the first as it was predicted online, and as it was reconstructed once seen.

        A memory with no hidden state has no estimate but its prediction.
        """
        loop, predicted, estimated = self._started(sequences[:, 0], range(len(sequences))), [], []
        for frames in map(self._encoded, sequences[:, 1:].unbind(1)):
            step = loop.show(Chunk(frames))
            predicted.append(self.memory.decode(step.expected))
            estimated.append(self.memory.decode(frames - step.errors[0]))
        reconstructed = torch.stack(estimated, 1) + self.trust * sequences[:, 1:]
        return strongest(torch.stack(predicted, 1)), strongest(reconstructed)

    def _started(self, cues: Tensor, ids: Sequence[int]) -> Loop:
        loop = Loop(self.memory, self.memory.initial_state(first_state_noise(self.memory, self.seed, ids)))
        loop.show(Chunk(self._encoded(cues)))
        return loop

    def _encoded(self, frames: Tensor) -> Tensor:
        return self.memory.encode(self.memory.as_batch(frames)).frames[0]
