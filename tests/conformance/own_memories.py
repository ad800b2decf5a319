"""Memories as a user would write them, outside the package."""

import torch

import tpc_lightning as tpc


class Nearest(tpc.Memory):
    """Stores each transition at one showing."""

    def __init__(self, frame_shape: tuple[int, ...]):
        super().__init__(frame_shape)
        self.register_buffer("pairs", torch.zeros(2, 0, self.pixels))

    def store(self, batch):
        self.pairs = torch.cat([self.pairs, torch.stack(batch.pairs())], 1)

    def initial_state(self, noise):
        return None

    def observe(self, state, frame):
        return frame

    def predict(self, state):
        keys, successors = self.pairs
        return tpc.Prediction(successors[torch.cdist(state, keys).argmin(-1)])
