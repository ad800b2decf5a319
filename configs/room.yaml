# Learn the map of a room whose places look alike, and plan routes through it.
#   python -m tpc_lightning fit --config room
#   python -m tpc_lightning fit --config room --data.path my_room.txt
seed_everything: 1 # picks the room, the walks and the weights

model:
  memory:
    class_path: MapTPC
    init_args: # frame_shape and controls come from the data
      hidden: auto # four units for each cell, and at least 280
      likelihood: categorical
  credit: auto # replay; step is the control, which finds no map
  converge: true # it stops once it has settled, unless you set trainer.max_epochs
  cue_frames: auto # up to 50 frames of a new walk go unscored, while it finds its place
  predicts: true # val/* scores a sample of what was learned, and offline recall is made only if monitored

data:
  class_path: RoomDataModule
  init_args:
    path: null # a room typed as a grid of characters, or a table with the columns view and move
    room: aliased # or empty, or two
    size: [6, 8]
    noise: 0.0 # the share of views that are replaced at random
    walks: 1 # each device needs one

trainer:
  max_epochs: 200
  check_val_every_n_epoch: 1000 # the last epoch is always validated
  accelerator: cpu # each step waits for the one before, and is too small for a GPU
  devices: 1
  default_root_dir: runs # each run makes its own folder here

test_after_fit: true

wandb: # null leaves each to W&B's own variable, such as WANDB_PROJECT
  project: null
  entity: null
  name: null
  group: null
  tags: null
