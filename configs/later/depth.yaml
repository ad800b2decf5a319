# Small deep networks learn the opening of the Penn Treebank once. Each setting takes the rate that is best on the validation text, for another seed.
folder: ptb # in the folder of the data sets
network: {width: 48, context: 1, inference_rate: 0.2} # with a context of one, all memory is in the layers
depths: [1, 2, 4, 8]
steps: [1, 3, 9]
batches: {characters: 153600, streams: 16, length: 32, depth: 2}
alone: {characters: 1500, length: 50, depth: 2} # an update after each character
rates:
  depths: [0.0025, 0.005, 0.01, 0.02]
  steps: [0.01, 0.02, 0.04, 0.08] # also after the change
  alone: [0.00005, 0.00015, 0.0005, 0.0015, 0.0045]
changed_characters: 10240 # which are then learned backwards
scored: 32768 # characters of the validation text, and of the test text
tuning_seed: 100
seeds: 2

quick:
  network: {width: 8}
  depths: [1, 2]
  steps: [1, 2]
  batches: {characters: 1024, depth: 1}
  alone: {characters: 20, length: 10, depth: 1}
  rates: {depths: [0.01], steps: [0.01], alone: [0.001]}
  changed_characters: 512
  scored: 1500
  seeds: 1

minutes: 11 # of the default, on two cores with two workers
