# Predict ten frames of unseen MovingMNIST clips from the ten before.
#   python -m tpc_lightning fit --config moving_mnist_predict --data.root data
# A larger network, on four GPUs:
#   python -m tpc_lightning fit --config moving_mnist_predict --data.root data --trainer.devices 4 --data.batch_size 64
#     --data.clips 64000 --trainer.max_epochs 20 --model.memory.width 128 --model.memory.depth 8 --model.lr 0.003
seed_everything: 1 # picks the weights and the clips

model:
  memory:
    class_path: DeepTPC
    init_args: # frame_shape comes from the data
      patch: 4 # the side of the squares that share their weights
      width: 64
      depth: 4
      context: 2
      likelihood: bernoulli
  rule: adam
  lr: 0.005
  weight_decay: 0.01
  credit: traces # or step, or bptt
  updates: sequence # once a batch
  cue_frames: 10
  rollout_after: ${model.cue_frames} # from there on, it learns from its own predictions
  warmup: 2 # two frames show a motion

lr_scheduler:
  class_path: LinearDecay
  init_args:
    warmup: 50

data:
  class_path: MovingDigitsDataModule
  init_args:
    root: data # with MNIST/raw, and MovingMNIST/mnist_test_seq.npy for the test
    length: 20
    clips: 2000 # in an epoch, each drawn anew
    batch_size: 2
    validation_clips: 64

trainer:
  max_epochs: 6
  devices: 1
  default_root_dir: runs # each run makes its own folder here

monitor: heldout/frame_error # keeps best.ckpt
test_after_fit: true

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
