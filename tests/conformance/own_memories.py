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


class TwoFrames(tpc.Memory):
    """Predicts from the last two frames, and learns over epochs by whichever rule it is given."""

    def __init__(self, frame_shape: tuple[int, ...]):
        super().__init__(frame_shape)
        self.synapses = tpc.Synapses(torch.zeros(self.pixels, 2 * self.pixels))

    def initial_state(self, noise):
        return noise.new_zeros(*noise.shape[:-1], 2 * self.pixels)

    def observe(self, state, frame):
        return torch.cat([frame, state[..., : self.pixels]], -1)

    def predict(self, state):
        return tpc.Prediction(self.synapses(state))

    def step_to(self, state, frame, first=False):
        step = super().step_to(state, frame, first)
        return step if first else step._replace(signals=[tpc.Signal(step.errors[0], state)])

    def make_learner(self, options):
        return tpc.FrameLearner(self, options)


class Drift(tpc.Memory):
    """Expects each frame to differ from the last by one vector, which its own learner finds over epochs."""

    markov = True

    def __init__(self, frame_shape: tuple[int, ...]):
        super().__init__(frame_shape)
        self.register_buffer("drift", torch.zeros(self.pixels))

    def initial_state(self, noise):
        return None

    def observe(self, state, frame):
        return frame

    def predict(self, state):
        return tpc.Prediction(state + self.drift)

    def make_learner(self, options):
        return DriftLearner(self, options)


class DriftLearner(tpc.Learner):
    def learn(self, batch):
        before, after = batch.pairs()
        errors = after - self.memory.predict(before).frame
        self.memory.drift += self.lr * errors.mean(0)
        return [errors.square().sum(-1).mean()]


class Halving(tpc.TPC):
    """Sees every frame at half its brightness."""

    def observe(self, state, frame):
        return super().observe(state, frame / 2)


class Symbols(tpc.Memory):
    """Keeps each one-hot frame's successor, in integers alone."""

    markov = True

    def __init__(self, frame_shape: tuple[int, ...]):
        super().__init__(frame_shape)
        self.register_buffer("successors", torch.zeros(self.pixels, dtype=torch.long))

    def store(self, batch):
        before, after = batch.pairs()
        self.successors[before.argmax(-1)] = after.argmax(-1)

    def initial_state(self, noise):
        return None

    def observe(self, state, frame):
        return frame

    def predict(self, state):
        return tpc.Prediction(torch.eye(self.pixels).to(state)[self.successors[state.argmax(-1)]])
