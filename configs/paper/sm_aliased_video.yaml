# A real clip, played forward and then back, so that it returns to its earlier poses.
data: {classes: CliffDiving, length: 4, stride: 20, resolution: 64}
hidden: 7600
lr: 1.0e-5 # of Adam
epochs: 1000
beta: 5.0
seeds: 5

default: # five seeds would take about three hours on two cores; --full runs them
  seeds: 1

authors: # where their code leaves their text
  epochs: 200
  random_start: true # a single layer also learns the first frame from a random vector

quick:
  data: {resolution: 8, stride: 2}
  hidden: 8
  epochs: 2
  seeds: 1

minutes: 50 # of the default, on two cores with two workers
