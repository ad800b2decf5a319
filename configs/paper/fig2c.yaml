# The digits 0, 1, 2, ... thresholded to -1 and 1, and recalled online.
lengths: [2, 3, 5, 10]
degrees: [1, 2]
lr: 1.0e-4 # of Adam
epochs: 800
seeds: 5

authors: # where their code leaves their text
  epochs: 200
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  lengths: [2, 3]
  epochs: 2
  seeds: 1

minutes: 0.4 # of the default, on two cores with two workers
