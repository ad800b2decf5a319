# The digits 0, 1, 2, ... thresholded to -1 and 1, and recalled online.
lengths: [2, 3, 5, 10]
degrees: [1, 2]
lr: 1.0e-4 # of Adam
epochs: 800
seeds: 5

quick:
  lengths: [2, 3]
  epochs: 2
  seeds: 1
