# Compare tPC under each credit with a GRU and a reservoir on the copy task: 5 models, 3 seeds each.
#   python -m tpc_lightning sweep contest --workers 2 --out runs/contest --test_after_fit true
# Each model's settings were chosen by heldout/bit_accuracy.
name: contest
program: tpc_lightning
method: grid
metric: {name: heldout/bit_accuracy, goal: maximize}
parameters:
  model:
    values:
      - {credit: step}
      - {credit: traces}
      - {credit: bptt}
      - {memory: {class_path: RNN, init_args: {hidden: 256}}, lr: 0.02}
      - {memory: {class_path: EchoState, init_args: {hidden: 256, gain: 0.98, input_scale: 0.01}}, lr: 3}
  seed_everything: {values: [1, 2, 3]}
command: ["${interpreter}", -m, "${program}", fit, --config, copy, --config, "${args_json}"]
