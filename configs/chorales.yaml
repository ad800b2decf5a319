# Predict the chords of chorales that the network has never heard, by traces.
#   python -m tpc_lightning fit --config chorales --data.path JSB_Chorales.mat
seed_everything: 1 # picks the weights and the order

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: [256, 256]
      activation: relu
      recurrence: {class_path: Leaky, init_args: {time_constants: [0.25, 5]}}
      decoder: affine
      likelihood: bernoulli
      feedback: true # the last chord drives the hidden layers
      first_state: zeros
      inference_steps: 2
      inference_rate: 0.005
  rule: adam
  lr: 0.01
  weight_decay: 0.6
  credit: traces # or step, or bptt
  updates: sequence
  warmup: 1 # the first chord is given, and not scored
  predicts: true # val/* scores a sample of what was learned, and offline recall is made only if monitored

lr_scheduler:
  class_path: CosineAnnealingLR
  init_args:
    T_max: ${trainer.max_epochs}

data:
  class_path: ChoralesDataModule
  init_args:
    path: null # a MATLAB file with the cell arrays traindata, validdata and testdata
    batch_size: 8
    shuffle: true

trainer:
  max_epochs: 30
  check_val_every_n_epoch: 5 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

monitor: heldout/nll # keeps best.ckpt
stopping:
  patience: 3 # validations in a row that fail to beat the best

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
