# The digits A B C B A, recalled offline. The 2-layer model is tanh.
hidden: 480
lr: 1.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

authors: # where their code leaves their text
  beta: 1.0
  epochs: 200
  random_start: true # a single layer also learns the first frame from a random vector

quick:
  hidden: 8
  epochs: 2
  seeds: 1

minutes: 0.3 # of the default, on two cores with two workers
