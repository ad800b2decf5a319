# Random digits, recalled online by a linear single layer and by MCAHN.
lengths: [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
lr: 1.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

authors: # where their code leaves their text
  beta: 1.0
  epochs: 200
  epochs_from_length: [[128, 300], [256, 500], [512, 700], [1024, 900]]
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  lengths: [2, 4]
  epochs: 2
  seeds: 2

minutes: 14 # of the default, on two cores with two workers
