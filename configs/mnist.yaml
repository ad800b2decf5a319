# Memorize one sequence of 64 random digits.
#   python -m tpc_lightning fit --config mnist --data.root data
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: [] # widths of hidden layers; none is the single-layer model
      activation: linear
      init: auto
  rule: normalized # or hebbian, adam, exact
  lr: 1.0 # stable on a single layer below 2
  repeats: auto # 1000 passes an epoch wherever they fold into a few products
  converge: true # the last epoch goes on until recall stops improving

data:
  class_path: MNISTDataModule
  init_args:
    root: data # downloaded there if missing
    sequences: 1
    length: 64
    order: random # or ascending
    binary: false # threshold to -1 and 1
    repeated: 0.0 # the share of frames that one digit replaces
    batch_size: null # sequences that share an update; null is all

trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
