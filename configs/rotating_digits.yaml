# Digits that rotate. `test` then asks the memory to rotate letters that it has never seen.
#   python -m tpc_lightning fit --config rotating_digits --data.root data
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: TPC
    init_args: # frame_shape comes from the data
      hidden: [480] # widths of hidden layers; none is the single-layer model
      activation: tanh
      init: auto
      inference_steps: 20
      inference_rate: 0.01
      first_state: random
  rule: adam
  lr: 1.0e-4

data:
  class_path: RotatingDigitsDataModule
  init_args:
    root: data # downloaded there if missing
    sequences: 64
    length: 10
    degrees: 20.0
    test_on: letters # or digits
    batch_size: 500

trainer:
  max_epochs: 400
  check_val_every_n_epoch: 100 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
