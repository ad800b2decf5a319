# Learn the start of a recording of spikes by traces, and score its end in bits per spike.
#   python -m tpc_lightning fit --config spikes --data.path spikes.txt --data.bin_width 0.1
seed_everything: 1 # picks the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape and controls come from the data
      hidden: [128]
      activation: tanh
      recurrence: {class_path: Leaky, init_args: {time_constants: [0.5, 5]}}
      decoder: affine
      likelihood: poisson
      first_state: zeros
      feedback: true # the last frame drives the hidden layer
      clip: true # forecasts stay within the range that was learned
      inference_steps: 2
      inference_rate: 0.005
  rule: adam
  lr: 0.01
  weight_decay: 1.0 # for a short recording; a long one needs less
  credit: traces # or step, or bptt
  updates: 50 # frames from one change of the weights to the next
  cue_frames: 10
  warmup: ${model.cue_frames} # the hidden state needs these frames to find its place
  predicts: true # val/* scores a sample of what was learned, and offline recall is made only if monitored

lr_scheduler:
  class_path: CosineAnnealingLR
  init_args:
    T_max: ${trainer.max_epochs}

data:
  class_path: SeriesDataModule
  init_args:
    path: null # a table or an array, a folder of them, or a list
    bin_width: null # for a file of spike times; leave it null for counts
    counts: true # an array of three axes holds trials
    rebin: 1 # sums each this many bins
    holdout: 0.2 # the share at the end that is forecast, and never learned
    horizons: [1, 5, 10]
    key: null # of an array, in a file that holds several
    time_axis: null # 1 if each row of the file is a channel
    columns: null # of a table, by name
    controls: null # columns that drive the steps
    gaps: auto # NaN, empty cells and time that a clock skips are unobserved
    batch_size: 1

trainer:
  max_epochs: 5
  check_val_every_n_epoch: 1000 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
