# Memorize your own files in the replay network, which also recalls them from a noisy cue.
#   python -m tpc_lightning fit --config files_two_layer --data.path walk.mp4
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: auto # one layer of twice as many units as there are frames; or a list, such as [480]
      activation: tanh
      init: orthogonal # with first_state cue, this also centres and scales the frames
      first_state: cue
      inference_steps: 5
      inference_rate: auto
  rule: normalized
  lr: 0.5

data:
  class_path: FilesDataModule
  init_args:
    path: null # a file, a folder of frames, a folder of clips, or a list
    length: null # null is the whole file
    resolution: auto # shrink to a longest side of 128; or 64, [120, 160], or null for the file's own
    start: null
    stride: 1
    columns: null # of a table, by name
    batch_size: 1 # one sequence at a time learns fastest

trainer:
  max_epochs: 1000
  check_val_every_n_epoch: 25 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

stopping:
  patience: 4 # validations in a row that show no progress; null runs every epoch

checkpoint:
  best: true # keep best.ckpt beside last.ckpt

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
