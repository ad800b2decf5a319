# MovingMNIST clips of 10 frames at 32 x 32, in one batch. Linear networks, offline recall.
clips: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
hidden: 630
lr: 2.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

default: # the protocol above takes over 15 minutes on two cores; --full runs it
  clips: [10, 20, 40]
  epochs: 300
  seeds: 3

authors: # where their code leaves their text
  beta: 1.0
  backwards: true
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  clips: [2, 3]
  hidden: 8
  epochs: 1
  seeds: 1

minutes: 12 # of the default, on two cores with two workers
