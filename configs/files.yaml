# Memorize your own video, frames, array or table in a single layer, or in a memory that can hold it.
#   python -m tpc_lightning fit --config files --data.path walk.mp4
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: [] # widths of hidden layers; none is the single-layer model
      activation: linear
      init: auto
  rule: exact # least squares in one step; normalized is the local rule
  repeats: auto # for the local rules
  converge: true # under those, the last epoch goes on until recall stops improving
  snap: auto # 8-bit frames are rounded back to 8 bits, so that errors cannot build up

choose_memory: true # take SparseTPC where a single layer cannot hold the data

data:
  class_path: FilesDataModule
  init_args:
    path: null # a file, a folder of frames, a folder of clips, or a list
    length: null # null is the whole file
    resolution: auto # shrink to a longest side of 128; or 64, [120, 160], or null for the file's own
    start: null
    stride: 1
    columns: null # of a table, by name
    batch_size: null # sequences that share an update; null is all

trainer:
  max_epochs: 100 # exact takes only one
  check_val_every_n_epoch: 20 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
