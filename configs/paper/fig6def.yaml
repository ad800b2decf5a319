# Rotating digits are memorized by a tanh network, and unseen letters recalled offline.
sizes: [16, 32, 64, 128, 256, 512, 1024]
data: {length: 10, degrees: 20.0, test_sequences: 50}
batch_size: 500
hidden: 480
inference_steps: 20
lr: 1.0e-4 # of Adam
epochs: 800
seeds: 5

default: # five seeds would take about three hours on two cores; --full runs them
  seeds: 1

authors: # where their code leaves their text
  epochs: 200
  upright: false # the letters stay transposed
  counts_cue: true

quick:
  sizes: [2, 4]
  data: {test_sequences: 2}
  hidden: 8
  epochs: 1
  seeds: 1

minutes: 38 # of the default, on two cores with two workers
