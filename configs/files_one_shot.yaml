# Memorize your own clips at one showing, and recall them from any frame. A later fit can add more.
#   python -m tpc_lightning fit --config files_one_shot --data.path clips/
seed_everything: 1 # picks the codes

model:
  memory:
    class_path: SparseTPC
    init_args: # frame_shape comes from the data
      hidden: auto # adds units as it fills; or a number
      active: 12 # units in each frame's code
  init_from: null # an earlier run's checkpoint, to add these clips to
  snap: auto # 8-bit frames are rounded back to 8 bits

data:
  class_path: FilesDataModule
  init_args:
    path: null # a file, a folder of frames, a folder of clips, or a list
    length: null # null is the whole file
    resolution: auto # shrink to a longest side of 128; give 64 or [120, 160] if later clips differ in shape
    start: null
    stride: 1
    columns: null # of a table, by name
    batch_size: 8 # sequences that are learned and scored together; it does not change what is recalled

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
