"""Path integration: learn how velocity moves an animal, then follow a new walk in the dark from its start alone."""

import matplotlib.pyplot as plt
import torch

import tpc_lightning as tpc


def walk(steps: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Positions, and the velocity that led to each. The heading drifts at random."""
    heading = 0.5 * torch.randn(steps, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).cumsum(0)
    velocities = 0.1 * torch.stack([heading.cos(), heading.sin()], 1)
    return velocities.cumsum(0), velocities


memory = tpc.TPC((2,), controls=2).double()
positions, velocities = walk(500, seed=0)
tpc.memorize(memory, positions, epochs=200, rule="normalized", controls=velocities)

positions, velocities = walk(300, seed=1)
result = tpc.recall(memory, positions, controls=velocities)  # offline: it is shown only the first position
print(f"After 300 steps in the dark, the estimate is off by {(result.frames - positions)[-1].norm():.1e}.")

plt.plot(*positions.T, color="0.75", lw=5, label="the walk")
plt.plot(*result.frames.T, lw=1, label="integrated from velocity")
plt.axis("equal")
plt.legend()
plt.savefig("path_integration.png")
