# Memorize lines of text or piano rolls, and recall each from its opening.
#   python -m tpc_lightning fit --config symbols --data.path words.txt
seed_everything: 1 # picks the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: auto # one layer of twice as many units as there are frames; or a list, such as [480]
      activation: tanh
      init: orthogonal
      first_state: zeros
      feedback: true # the last frame drives the hidden layer, and so the cue picks the sequence
      feedback_scale: auto # 0.3 for sequences of up to 20 frames, and otherwise 0.05
      inference_steps: 5
      inference_rate: auto
  rule: normalized
  lr: 0.5
  snap: auto # to one letter, or to 0 and 1
  cue_frames: auto # as many as tell the sequences apart, and at least 4
  warmup: auto # nothing is learned on the cue, which nothing could predict

data:
  class_path: SymbolsDataModule
  init_args:
    path: null # a .txt file with a sequence on each line, or an array or table of 0 and 1
    key: null # of an array, in a file that holds several
    sequences: null # take only the first few
    time_axis: null # 1 if each row of the file is a channel
    batch_size: 1 # one sequence at a time learns fastest

trainer:
  max_epochs: 1000
  check_val_every_n_epoch: 10 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

stopping:
  patience: 4 # validations in a row that show no progress; null runs every epoch

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
