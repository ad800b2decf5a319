"""A rule with state and an activation, as a user would write them."""

import tpc_lightning as tpc


class Momentum(tpc.Rule):
    def update(self, error, activity, weights, *, lr, state):
        state["steps"] = state.get("steps", 0) + 1
        state["trace"] = 0.9 * state.get("trace", 0) + error.mT @ activity / error.shape[-2]
        return lr * state["trace"] / (1 + 0.9 ** state["steps"])


class Softsign(tpc.Activation):
    def __call__(self, value):
        return value / (1 + value.abs())

    def derivative(self, value):
        return (1 + value.abs()) ** -2
