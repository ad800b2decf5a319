# A bar that goes down and comes back. A Hopfield memory tells its equal frames apart by context.
#   python -m tpc_lightning fit --config moving_bar
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: Hopfield
    init_args: # frame_shape comes from the data
      similarity: euclidean
      separation: max
      context: 2 # at 1, the equal frames cannot be told apart

data:
  class_path: MovingBarDataModule
  init_args:
    size: 5
    rows: [0, 2, 4, 2, 0]

trainer:
  max_epochs: 1 # it stores each frame at one showing
  check_val_every_n_epoch: 1 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
