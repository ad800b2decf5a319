# The config room in the three published rooms, and the task with two cues. Each rival takes the rate that is best on the aliased room's validation walk, for another seed.
steps: 50000 # in each room
walks: 50 # into which the rivals' steps are dealt, so that they learn in batches
epochs: {map: 200, step: 10, tpc: 6, gru: 40} # the most; MapTPC stops once it has settled
rates:
  tpc: [0.00003, 0.0001, 0.0003, 0.001]
  gru: [0.005, 0.015, 0.04]
tuning_seed: 100
seeds: 3
two_cues: {units: 280, lessons: 150, trials: 20, seeds: 10} # trials in a lesson

quick:
  steps: 400
  walks: 2
  epochs: {map: 1, step: 1, tpc: 1, gru: 1}
  rates: {tpc: [0.001], gru: [0.01]}
  seeds: 1
  two_cues: {units: 40, lessons: 2, seeds: 1}

minutes: 6 # of the default, on two cores with two workers
