# Offline recall by a linear single layer and by MCAHN. The rates are Adam's.
MovingMNIST:
  data: {sequences: 40, length: 10, resolution: 32}
  lr: 2.0e-4
  epochs: 800
CIFAR10:
  data: {length: 10}
  lr: 2.0e-5
  epochs: 1000
UCF101:
  data: {classes: CliffDiving, length: 10, resolution: 64}
  lr: 1.0e-5
  epochs: 1000
beta: 5.0
seeds: 5

default: # five seeds take over 15 minutes on two cores; --full runs them
  seeds: 2

authors: # where their code leaves their text
  MovingMNIST: {beta: 1.0, epochs: 600, backwards: true}
  CIFAR10: {beta: 1.0, epochs: 200}
  UCF101: {epochs: 200}
  random_start: true # a single layer also learns the first frame from a random vector

quick:
  MovingMNIST: {data: {sequences: 2}, epochs: 1}
  CIFAR10: {data: {length: 3}, epochs: 1}
  UCF101: {data: {resolution: 8}, epochs: 1}
  seeds: 1

minutes: 16 # of the default, on two cores with two workers
