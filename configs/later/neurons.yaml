# The configs spikes_map and spikes on two real recordings. For each task, each rival takes the rate and the weight decay that predict its validation bins best, for another seed.
folds: [0, 1, 2] # CEBRA's, of the rat
whole: true # or only the first bins
bins: 1500
epochs: 5 # of the rivals
rates: [0.002, 0.01]
weight_decays: [0.3, 3.0]
tuning_seed: 100
seeds: 3

quick:
  folds: [0]
  whole: false
  epochs: 1
  rates: [0.01]
  weight_decays: [0.3]
  seeds: 1

minutes: 8 # of the default, on two cores with two workers
