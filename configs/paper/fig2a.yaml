# Capacity for random patterns of -1 and 1. tPC takes full-batch Hebbian steps at 1/N.
sizes: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
degrees: [1, 2] # of the polynomial Hopfield networks
epochs: 800
trials: 10 # sequences whose bit errors are pooled
seeds: 5

quick:
  sizes: [10, 30]
  epochs: 20
  trials: 2
  seeds: 1

minutes: 0.6 # of the default, on two cores with two workers
