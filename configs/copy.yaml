# Learn to repeat 20 random words after a pause, by traces. Every batch is new.
#   python -m tpc_lightning fit --config copy --test_after_fit true
seed_everything: 1 # picks the weights and the words

model:
  memory:
    class_path: TPC
    init_args: # frame_shape and controls come from the data
      hidden: [256]
      recurrence: diagonal
      decoder: affine
      likelihood: bernoulli
      feedback: false # no memory is shown the targets
      first_state: zeros
      inference_steps: 3
      inference_rate: 0.05
  rule: adam
  lr: 0.01
  credit: traces # or step, or bptt
  updates: sequence

lr_scheduler:
  class_path: CosineAnnealingLR
  init_args:
    T_max: ${trainer.max_epochs}

data:
  class_path: CopyDataModule
  init_args:
    words: 20
    bits: 7
    pause: 7 # empty steps before the marker
    batches: 50 # in an epoch
    batch_size: 50
    validation_sequences: 500
    test_sequences: 1000

trainer:
  max_epochs: 6
  check_val_every_n_epoch: 3 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
