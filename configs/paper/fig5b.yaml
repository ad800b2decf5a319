# Where the letters of fig5a's lists are recalled. The first is the cue.
length: 7
hidden: 6
lr: 0.1 # Hebbian
epochs: 300
lists: 100 # for each seed
seeds: 5

quick:
  epochs: 2
  lists: 4
  seeds: 2

minutes: 0.2 # of the default, on two cores with two workers
