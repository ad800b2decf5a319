# Lists of one-hot letters, a fresh tanh network for each, recalled offline.
lengths: [2, 3, 4, 5, 6, 7, 8, 9, 10]
hidden: 6
lr: 0.1 # Hebbian
epochs: 300
lists: 100 # for each seed
seeds: 5

quick:
  lengths: [2, 3, 4]
  epochs: 2
  lists: 4
  seeds: 2

minutes: 0.6 # of the default, on two cores with two workers
