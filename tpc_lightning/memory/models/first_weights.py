"""The weights that a tPC network starts from."""

import math

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.linalg import orthogonal
from tpc_lightning.memory.parts.slots import Parts
from tpc_lightning.memory.weights.learned import Weights
from tpc_lightning.memory.weights.readout import Readout
from tpc_lightning.memory.weights.synapses import Synapses

# A little above 1, W_H makes up for what tanh takes away, so that activity neither fades nor turns chaotic.
GAIN = 1.05
_CONTROL_DEVIATION = 0.1


def first_weights(
    shapes: list[tuple[int, ...]], init: str, seed: int, dtype: torch.dtype, gain: float = GAIN
) -> list[Synapses]:
    """`shapes` are those of [W], or of W_H and W_F for each hidden layer."""
    single, alone = len(shapes) == 1, len(shapes[0]) == 2
    if single and alone and init != "uniform":
        return [Synapses.zeros(*shapes[0])]
    in_basis = init == "orthogonal" and alone
    held = [shape for at, shape in enumerate(shapes) if not (in_basis and at == 1)]
    size = sum(map(math.prod, held)) * dtype.itemsize * (6 if init == "orthogonal" else 1)  # its QR is in float64
    check_memory(f"Weights of {held}", size, "lower hidden, members or the resolution")
    random, matrices = generator(seed, "weights"), list[Synapses]()
    for at, shape in enumerate(shapes):
        if in_basis and at == 1:
            matrices.append(Readout.zeros(*shape))
            continue
        weight = torch.zeros(shape, dtype=torch.float32)
        if init == "orthogonal":
            if at % 2 == 0:
                square, controls = weight.normal_(generator=random).tensor_split([shape[-2]], -1)
                weight = torch.cat([gain * orthogonal(square), _CONTROL_DEVIATION * controls.double()], -1)
        elif init == "uniform" or not single:
            weight.uniform_(-(shape[-1] ** -0.5), shape[-1] ** -0.5, generator=random)
        matrices.append(holding(weight.to(dtype), at))
    return matrices


def in_parts(drawn: list[Synapses], parts: Parts, inputs: int) -> list[Weights]:
    """The paper's matrices as the parts hold them. `inputs` counts the controls and any fed-back frame's values."""
    if len(drawn) == 1:
        return [parts.decoder.make_weights(drawn[0])]
    held = [parts.recurrence.make_weights(drawn[0], inputs), parts.decoder.make_weights(drawn[1]), *drawn[2:]]
    if parts.recurrence.drives_every_layer:
        held[2::2] = [parts.recurrence.make_weights(upper, inputs) for upper in drawn[2::2]]
    return held


def static_weights(shapes: list[tuple[int, ...]], parts: Parts, seed: int, dtype: torch.dtype) -> list[Weights]:
    """For the network that infers a first state: each hidden layer's mean, as one column, and its W_F."""
    random, matrices = generator(seed, "static weights"), list[Synapses]()
    check_memory("The weights for a first state", sum(map(math.prod, shapes[1::2])) * dtype.itemsize, "lower hidden")
    for at, shape in enumerate(shapes):
        own, bound = (shape, shape[-1] ** -0.5) if at % 2 else ((*shape[:-1], 1), shape[-2] ** -0.5)
        matrices.append(
            Synapses(torch.zeros(own, dtype=torch.float32).uniform_(-bound, bound, generator=random).to(dtype))
        )
    return [matrices[0], parts.decoder.twin().make_weights(matrices[1]), *matrices[2:]]


def holding(weight: Tensor, place: int) -> Synapses:
    return (Readout if place == 1 else Synapses)(weight)
