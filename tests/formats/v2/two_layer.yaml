seed_everything: 1
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: 64
  logger: false
  callbacks: null
  fast_dev_run: false
  max_epochs: 3
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 50
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  memory:
    class_path: tpc_lightning.TPC
    init_args:
      hidden:
      - 12
      activation: tanh
      inference_steps: 5
      inference_rate: auto
      first_state: cue
      init: orthogonal
      members: null
      seed: null
  rule: normalized
  lr: 0.5
  repeats: 1
  updates: frame
  ridge: 0.0
  fast: true
  noise: 0.0
  mask: 0.0
  complete: false
  snap: null
  relax_steps: null
  relax_rate: 0.1
  steps: null
  init_from: null
data:
  class_path: tpc_lightning.datamodules.MovingBarDataModule
  init_args:
    size: 5
    rows:
    - 0
    - 2
    - 4
    - 2
    - 0
    batch_size: 1
    shuffle: false
    seed: null
wandb:
  project: null
  entity: null
  name: null
  group: null
  tags: null
checkpoint:
  every_n_epochs: null
  every_seconds: 60.0
  best: true
stopping:
  patience: 2
