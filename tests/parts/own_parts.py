"""Parts as a user would write them."""

from torch import nn

import tpc_lightning as tpc


class Laplace(tpc.Likelihood):
    def __init__(self, scale: float = 1.0):
        self.scale = scale

    def energy(self, frame, output):
        return (frame - output).abs() / self.scale


class MeanAndSpread(tpc.Likelihood):
    outputs = 2

    def energy(self, frame, output):
        mean, spread = output.unbind(-1)
        return ((frame - mean) * (-spread).exp()).square() / 2 + spread


class Quartic(tpc.Prior):
    def energy(self, activity):
        return 0.3 * activity**4


class Curved(nn.Module):
    def __init__(self, units: int, values: int):
        super().__init__()
        self.first, self.second = nn.Linear(units, 5), nn.Linear(5, values)

    def forward(self, activity):
        return self.second(self.first(activity).tanh()).view(len(activity), -1)
