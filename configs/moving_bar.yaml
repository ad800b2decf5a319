# A bar that goes down and comes back, so that two frames are equal.
#   python -m tpc_lightning fit --config moving_bar
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: [5] # widths of hidden layers; none is the single-layer model
      activation: linear
      init: auto
      inference_steps: 100
      inference_rate: 0.01
      first_state: zeros
  rule: adam
  lr: 1.0e-2

data:
  class_path: MovingBarDataModule
  init_args:
    size: 5
    rows: [0, 2, 4, 2, 0]

trainer:
  max_epochs: 1000
  check_val_every_n_epoch: 250 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
