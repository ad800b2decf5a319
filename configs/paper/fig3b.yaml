# MovingMNIST clips of 10 frames at 32 x 32, in one batch. Linear networks, offline recall.
clips: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
hidden: 630
lr: 2.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

default: # five seeds would take about three hours on two cores; --full runs them
  seeds: 1 # 1 layer and MCAHN always get two or more, since a claim compares their spread

authors: # where their code leaves their text
  beta: 1.0
  epochs: 600
  backwards: true
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  clips: [2, 3]
  hidden: 8
  epochs: 1
  seeds: 1

minutes: 48 # of the default, on two cores with two workers
