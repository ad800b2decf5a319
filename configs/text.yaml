# Predict the next character of any text, with a deep network whose credit is local in time.
#   python -m tpc_lightning fit --config text --data.path corpus.txt
seed_everything: 1 # picks the weights

model:
  memory:
    class_path: DeepTPC
    init_args: # frame_shape comes from the data
      width: 208
      expansion: 4 # the width of each layer's MLP, as a multiple
      depth: 2
      context: 6 # the last characters, which enter at the top
      likelihood: categorical
      inference_steps: 1
  rule: adam
  lr: 0.003
  weight_decay: 0.1
  credit: traces # or step, or bptt
  updates: sequence # once a batch

lr_scheduler:
  class_path: LinearDecay
  init_args:
    warmup: 100

data:
  class_path: TextDataModule
  init_args:
    path: null # a text file, or a folder with train.txt, valid.txt and test.txt
    batch_size: 32 # parallel streams, whose state goes on from batch to batch
    length: 64 # characters of each stream in a batch

trainer:
  max_epochs: null # as many as make 15 million characters, and at most 20
  val_check_interval: 0.5 # twice an epoch
  devices: 1
  default_root_dir: runs # each run makes its own folder here

monitor: heldout/bits # keeps best.ckpt
stopping:
  patience: 4 # validations in a row that fail to beat the best
test_after_fit: true

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
