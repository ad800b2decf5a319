# A bar on rows 0, 2, 4, 2, 0. A linear network from a zero first state.
hidden: 5
lr: 1.0e-2 # of Adam
epochs: 1500
inference_steps: 5 # in learning
inference_rate: 0.005
cue_steps: 2000 # of inference on the cue
seeds: 5

quick:
  epochs: 3
  seeds: 1

minutes: 0.2 # of the default, on two cores with two workers
