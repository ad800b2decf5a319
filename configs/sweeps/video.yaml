# Predict MovingMNIST by depth and by credit: 9 settings, 3 seeds each. Each worker gets one of the GPUs.
#   python -m tpc_lightning sweep video --workers 4 --out runs/video --data.root data
name: video
program: tpc_lightning
method: grid
metric: {name: heldout/frame_error, goal: minimize}
parameters:
  model.memory.depth: {values: [2, 4, 8]}
  model.credit: {values: [step, traces, bptt]}
  seed_everything: {values: [1, 2, 3]}
command: ["${interpreter}", -m, "${program}", fit, --config, moving_mnist_predict, --config, "${args_json}"]
