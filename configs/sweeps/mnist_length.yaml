# How the offline error grows with the length of a sequence of digits: 4 lengths, 3 seeds each.
#   python -m tpc_lightning sweep mnist_length --workers 2 --out runs/lengths --data.root data
# `wandb sweep` takes this file as it is.
name: mnist_length
program: tpc_lightning
method: grid
metric: {name: val/mse_offline, goal: minimize}
parameters:
  data.length: {values: [16, 64, 128, 256]}
  seed_everything: {values: [1, 2, 3]}
command: # ${args} would turn null into the text None, so the values come as JSON
  - ${interpreter}
  - -m
  - ${program}
  - fit
  - --config
  - mnist
  - --config
  - ${args_json}
