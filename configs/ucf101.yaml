# Memorize 10 frames of a real video.
#   python -m tpc_lightning fit --config ucf101 --data.root data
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
  class_path: UCF101DataModule
  init_args:
    root: data # holds UCF-101/CLASS/*.avi, which you download yourself
    classes: CliffDiving
    clips: null # or names, such as [v_CliffDiving_g17_c05]
    sequences: 1
    length: 10
    resolution: 64
    start: 0
    stride: 1 # raise it for a clip that repeats frames
    batch_size: null # sequences that share an update; null is all

trainer:
  max_epochs: 300
  check_val_every_n_epoch: 60 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
