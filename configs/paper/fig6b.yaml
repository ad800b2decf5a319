# As fig3a, with and without one test digit in place of a share of the frames.
lengths: [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
repeated: 0.2
hidden: 480
lr: 1.0e-4 # of Adam
epochs: 800
seeds: 5

default: # five seeds would take about six hours on two cores; --full runs them
  seeds: 1

authors: # where their code leaves their text
  epochs: 200
  two_layer_lr_from_length: [[64, 5.0e-5], [256, 2.5e-5], [512, 1.25e-5]]
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  lengths: [6, 8]
  hidden: 8
  epochs: 1
  seeds: 1

minutes: 73 # of the default, on two cores with two workers
