# Random CIFAR10 images: a linear single layer online, and a tanh one offline.
lengths: [2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
lr: 2.0e-5 # of Adam
epochs: 1000
beta: 5.0
seeds: 5

default: # the protocol above takes many hours on two cores; --full runs it
  lengths: [2, 4, 8, 16, 32, 64, 128, 256]
  seeds: 1

authors: # where their code leaves their text
  beta: 1.0
  epochs: 200
  epochs_from_length: [[128, 400], [256, 600], [512, 800], [1024, 1000]]
  lr_from_length: [[512, 3.0e-5], [1024, 4.0e-5]]
  random_start: true # a single layer also learns the first frame from a random vector
  counts_cue: true

quick:
  lengths: [2, 3]
  epochs: 1
  seeds: 1

minutes: 40 # of the default, on two cores with two workers
