# Learn the start of a long recording in one pass, and forecast its end.
#   python -m tpc_lightning fit --config series_lateral --data.path laser.csv
seed_everything: 1 # picks the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape and controls come from the data
      hidden: [512]
      activation: tanh
      init: orthogonal
      first_state: zeros
      feedback: true # the last frame drives the hidden layer
      feedback_scale: 0.2
      clip: true # forecasts stay within the range that was learned
      gain: 0.8 # below 1, the hidden state forgets
      inference_steps: 0 # the hidden layer is a reservoir, and only its readout learns
  rule: {readout: lateral, recurrent: null}
  ridge: auto # chosen within the learned part
  weight_decay: auto # the same, for a memory that learns by adam
  differences: auto # the channels that trend are learned as changes from frame to frame
  cue_frames: 20
  warmup: ${model.cue_frames} # the hidden state needs these frames to find its place
  predicts: true # val/* scores a sample of what was learned, and offline recall is made only if monitored

data:
  class_path: SeriesDataModule
  init_args:
    path: null # a table or an array, a folder of them, or a list
    holdout: 0.2 # the share at the end that is forecast, and never learned
    horizons: [1, 5, 10]
    key: null # of an array, in a file that holds several
    time_axis: null # 1 if each row of the file is a channel
    columns: null # of a table, by name
    controls: null # columns that drive the steps
    gaps: auto # NaN, empty cells and time that a clock skips are unobserved
    batch_size: 1

trainer:
  max_epochs: 1
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
