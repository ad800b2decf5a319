# Capacity for correlated patterns, learned as in fig2a.
size: 100
biases: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
degrees: [1, 2, 3]
epochs: 800
trials: 10
seeds: 5

authors: # where their code leaves their text
  flip: last feature

quick:
  size: 12
  biases: [0.0, 0.9]
  epochs: 20
  trials: 2
  seeds: 1

minutes: 1.4 # of the default, on two cores with two workers
