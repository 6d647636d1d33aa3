seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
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
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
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
  class_path: lightning_njode.models.PDNJODEClassifier
  init_args:
    classes: 3
    head_width: 4
    head_depth: 1
    trend_windows:
    - 10
    label_weight: 0.01
    backbone: null
    signature_level: 2
    signature:
      backend: torch
      channels:
      - mid
      memory: 1.0
      compress: true
    recurrent: false
    objective:
      form: squared
      weighting: series
      relative: false
      fed_weight: 1.0
      variance_weight: 0.3
    hidden_size: 4
    width: 4
    depth: 1
    activation: silu
    dropout: 0.0
    solver: euler
    step_size: 1.0
    masked: null
    variance: false
    inputs:
      squash: true
      squash_jump: null
      impute: true
      last: observation
      age: false
      jump_times: false
      channel_times: false
      decays: []
      averages: []
      clip: null
    architecture:
      jump_residual: null
      readout_residual: true
      readout_depth: 0
      bound: null
      gain: 0.01
    network: null
    fast: true
    withholding:
      rows: 0.0
      tail: 0.0
      tail_start:
      - 0.0
      - 1.0
    input_size: null
    optimization:
      lr: 0.01
      weight_decay: 1.0
      decoupled: true
      schedule: one_cycle
      patience: 5
data:
  class_path: lightning_njode.datamodules.OrderBookDataModule
  init_args:
    path: lobster
    levels: 1
    volumes: false
    score_book: false
    val_fraction: 0.15
    batch_size: 50
    eval_batch_size: 250
    group_by_length: true
    num_workers: 0
    seed: 0
monitor: val/loss
monitor_mode: min
patience: null
