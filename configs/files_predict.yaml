# Predict how your own videos go on, from a few frames of one that it has never seen.
#   python -m tpc_lightning fit --config files_predict --data.path clips
#   python -m tpc_lightning fit --config files_predict --data.path data/UCF-101
seed_everything: 1 # picks the weights and the windows

model:
  memory:
    class_path: DeepTPC
    init_args: # frame_shape comes from the data
      patch: 4 # the side of the squares that share their weights
      width: 64
      depth: 3
      context: 2
      predicts_change: true # it starts by copying the last frame
  rule: adam
  lr: 0.003
  weight_decay: 0.01
  credit: traces # or step, or bptt
  updates: sequence # once a batch
  cue_frames: 10
  rollout_after: ${model.cue_frames} # from there on, it learns from its own predictions
  warmup: 2 # two frames show a motion

lr_scheduler:
  class_path: LinearDecay
  init_args:
    warmup: 50

data:
  class_path: VideosDataModule
  init_args:
    path: null # a folder of videos, at any depth, or a list
    resolution: 64 # a side, or [height, width]
    stride: 1 # take every this many frames
    length: 20
    clips: 500 # windows in an epoch, each cut at random
    batch_size: 2
    validation: 0.1 # the share of the videos
    test: 0.1
    validation_clips: 64
    test_clips: 1000

trainer:
  max_epochs: 10
  devices: 1
  default_root_dir: runs # each run makes its own folder here

monitor: heldout/frame_error # keeps best.ckpt
stopping:
  patience: 4 # validations in a row that fail to beat the best
test_after_fit: true

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
