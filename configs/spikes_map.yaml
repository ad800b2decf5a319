# Find the hidden states of a recording of spikes, to decode from, and score its end in bits per spike.
#   python -m tpc_lightning fit --config spikes_map --data.path spikes.csv --data.bin_width 0.1
#   python -m tpc_lightning fit --config spikes_map --data.path counts.mat --data.key Q --data.rebin 10
#   python -m tpc_lightning fit --config spikes_map --data.path calcium.csv --model.memory.likelihood gaussian
seed_everything: 1 # picks the weights

model:
  memory:
    class_path: MapTPC
    init_args: # frame_shape comes from the data
      hidden: auto # this and the prior are chosen by trial fits within the learned part
      prior: auto
      likelihood: poisson # or gaussian, for calcium traces
  converge: true # it stops once it has settled, unless you set trainer.max_epochs
  cue_frames: 10
  predicts: true # val/* scores a sample of what was learned, and offline recall is made only if monitored

data:
  class_path: SeriesDataModule
  init_args:
    path: null # a table, an array or an NWB file, a folder of them, or a list
    bin_width: null # for a file of spike times; leave it null for counts
    counts: true # an array of three axes holds trials
    rebin: 1 # sums each this many bins
    holdout: 0.2 # the share at the end that is scored, and never learned
    holdout_channels: 0.25 # there, this share of the neurons is also inferred from the others
    horizons: [1, 5, 10]
    key: null # of an array, in a file that holds several
    time_axis: null # 1 if each row of the file is a channel
    columns: null # of a table, by name
    gaps: auto # NaN, empty cells and time that a clock skips are unobserved

trainer:
  max_epochs: 200
  check_val_every_n_epoch: 1000 # the last epoch is always validated
  accelerator: cpu # each step waits for the one before, and is too small for a GPU
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
