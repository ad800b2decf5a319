"""The rule exact: a single layer's fixed point, W = Yᵀ A (AᵀA + ridge I)⁺, over all data so far (Property 1).

The past is kept as a small least-squares problem with the same solution: with A = U S Vᵀ, the inputs
S Vᵀ and the targets Uᵀ Y. It never has more rows than a frame has pixels.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tpc_lightning.base.errors import Caution, warn
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.core.allocation import new_zeros
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.linalg import blocks, precise, rank_cutoff, row_space, thin_svd
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.rules import EXACT
from tpc_lightning.core.steps import EVERYTHING
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.network_memory import NetworkMemory

# Weights from a local rule enter as transitions this faint: kept where the new data is silent, and
# overruled where it is not.
_FAINT = 1e-5


class ExactLearner(Learner[NetworkMemory]):
    """A learner that solves for a single layer's matrix. The energy that it reports is what remains on the batch."""

    one_shot = True

    def __init__(self, memory: NetworkMemory, options: LearningOptions, drawn: bool) -> None:
        """Set up the solver. `drawn` says that a blank memory's weights are random, and so not worth keeping."""
        super().__init__(memory, options)
        self.drawn = drawn

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path = "exact"
        [synapses] = (module for module in self.memory.modules() if isinstance(module, Synapses))
        size = 5 * 8 * (batch.frames.shape[:-1].numel() * synapses.inputs + synapses.rows().numel())
        check_memory("The exact solution", size, "lower the length or the resolution", self.memory.device)
        activity, after = self._transitions(batch)
        if 2 * (complete := after.shape[-2]) < batch.transitions and batch.start is None:
            warn(
                f"exact learns only from transitions with no gap, which are {complete:,} of {batch.transitions:,}; "
                "the rule normalized learns from every value that was observed.",
                Caution,
            )
        if not complete:
            return [0.0]
        inherits = EXACT not in synapses.states and not (self.drawn and self.memory.blank) and not synapses.is_zero
        if inherits:
            synapses.states[EXACT] = _as_transitions(synapses)
        synapses.drop_records(but=EXACT)
        synapses.admit(activity)
        present = inputs = synapses.coordinates(activity)
        if past := synapses.states.get(EXACT):
            weight = _FAINT * float(inputs.norm()) or 1.0 if inherits else 1.0
            inputs = torch.cat([weight * past["inputs"].to(inputs), inputs], -2)

        left, singular, right = thin_svd(inputs)
        kept = singular > rank_cutoff(singular, inputs.shape, self.memory.dtype)
        solution = torch.where(kept, singular / (singular.square() + self.options.ridge), 0.0)[..., None] * right
        rows, energy = synapses.rows(), inputs.new_zeros(())
        record = new_zeros(inputs, (*singular.shape, after.shape[-1]))
        for part in blocks(after.shape[-1], inputs.shape[:-1].numel()):  # each output is a problem of its own
            wanted = targets = precise(after[..., part])
            if past:
                targets = torch.cat([weight * past["targets"][..., part].to(targets), targets], -2)
            record[..., part] = targets = left.mT @ targets
            rows[..., part, :] = (targets.mT @ solution).to(rows)
            energy += (wanted - present @ precise(rows[..., part, :]).mT).square_().sum()
        synapses.states[EXACT] = {"inputs": singular[..., None] * right, "targets": record}
        return [float(energy) / after.shape[:-1].numel()]

    def leftover(self, batch: Batch, energies: Sequence[float]) -> float:
        if self.options.ridge:
            return 0.0
        return energies[0] / max(float(self.memory.encode(batch).frames.square().sum(-1).mean()), 1e-300)

    def check_energy(self, batch: Batch, energy: float, suspects: str = "") -> None:
        """Accept any energy, as a solution has no rate that could be too high."""

    def _transitions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the activity before the matrix, and the frame to predict from it, with a row for each transition."""
        memory = self.memory
        if not memory.takes_own_steps:
            return memory.network.lowest.transitions(batch)
        steps = Loop(memory, memory.initial_state(batch.frames[..., 0, :0])).replay(
            batch, range(batch.time), EVERYTHING
        )
        activity, context = (
            torch.stack([step.signals[0].activity for _, step in list(steps)[1:]], -2),
            memory.frames_in_context,
        )
        return batch.by_transition(activity, context), batch.by_transition(batch.frames[..., 1:, :], context)


def _as_transitions(synapses: Synapses) -> dict[str, Tensor]:
    """Make up transitions that the present weights satisfy, one along each direction that they respond to."""
    rows = synapses.rows()
    weight = precise(rows)
    if synapses.storage == "dense" and weight.ndim == 2:
        inputs = row_space(rows)[0].mT
    else:
        rank = weight.shape[-1]
        inputs = torch.eye(rank, dtype=weight.dtype, device=weight.device).expand(*weight.shape[:-2], rank, rank)
    return {"inputs": inputs, "targets": inputs @ weight.mT}
