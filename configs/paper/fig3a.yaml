# Random digits, recalled online by a linear single layer and by MCAHN.
lengths: [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
lr: 1.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

default: # the protocol above takes over 15 minutes on two cores; --full runs it
  lengths: [2, 4, 8, 16, 32, 64, 128]
  seeds: 3

quick:
  lengths: [2, 4]
  epochs: 2
  seeds: 2
