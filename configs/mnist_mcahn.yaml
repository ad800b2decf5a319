# The paper's baseline, a softmax Hopfield network (MCAHN), on the digits of `mnist`.
#   python -m tpc_lightning fit --config mnist_mcahn --data.root data
seed_everything: 1 # picks the sequences as well as the weights

model:
  memory:
    class_path: Hopfield
    init_args: # frame_shape comes from the data
      similarity: dot # or cosine, euclidean
      separation: softmax # or max; polynomial is the paper's AHN
      beta: 5.0
      degree: 1 # of the polynomial
      whitening: null # a number turns it on
      context: 1 # frames that make a key
  noise: 0.0 # on the cues

data:
  class_path: MNISTDataModule
  init_args:
    root: data # downloaded there if missing
    sequences: 1
    length: 64
    batch_size: null # sequences that share an update; null is all

trainer:
  max_epochs: 1 # it stores each frame at one showing
  check_val_every_n_epoch: 1 # the last epoch is always validated
  devices: 1
  default_root_dir: runs # each run makes its own folder here

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
