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

default: # the protocol above takes over 15 minutes on two cores; --full runs it
  UCF101: {data: {resolution: 32}, lr: 2.0e-5} # the paper's rate for frames of this size
  seeds: 1

quick:
  MovingMNIST: {data: {sequences: 2}, epochs: 1}
  CIFAR10: {data: {length: 3}, epochs: 1}
  UCF101: {data: {resolution: 8}, epochs: 1}
  seeds: 1
