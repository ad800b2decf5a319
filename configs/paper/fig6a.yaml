# The digits A B C B A, recalled offline. The 2-layer model is tanh.
hidden: 480
lr: 1.0e-4 # of Adam
epochs: 800
beta: 5.0
seeds: 5

quick:
  hidden: 8
  epochs: 2
  seeds: 1
