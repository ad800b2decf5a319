"""A Hebbian rule with weight decay."""

import torch

import tpc_lightning as tpc


class DecayingHebbian(tpc.Rule):
    def __init__(self, decay: float = 0.25):
        self.decay = decay

    def update(self, error, activity, weights, *, lr, state):
        return lr * (error.mT @ activity / error.shape[-2] - self.decay * weights)


if __name__ == "__main__":
    memory = tpc.TPC((2,))
    tpc.memorize(memory, torch.eye(2), epochs=200, rule=DecayingHebbian(), lr=0.1)
    print(f"the weight settles at 1 / (1 + decay): {memory.dense_weights()[0][1, 0]:.4f}")
