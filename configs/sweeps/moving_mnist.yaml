# How the offline error grows with the number of clips of moving digits: 4 numbers, 3 seeds each.
#   python -m tpc_lightning sweep moving_mnist --workers 2 --data.root data
name: moving_mnist
program: tpc_lightning
method: grid
metric: {name: val/mse_offline, goal: minimize}
parameters:
  data.sequences: {values: [10, 20, 40, 80]}
  seed_everything: {values: [1, 2, 3]}
command: ["${interpreter}", -m, "${program}", fit, --config, moving_mnist, --config, "${args_json}"]
