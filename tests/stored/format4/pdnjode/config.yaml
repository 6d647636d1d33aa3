seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: '1'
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
  enable_autolog_hparams: false
  model_registry: null
model:
  class_path: lightning_njode.PDNJODE
  init_args:
    signature_level: 2
    signature:
      backend: torch
      channels: null
      memory: 0.5
      compress: true
    recurrent: true
    objective:
      form: noisy
      weighting: row
      relative: false
      fed_weight: 1.0
      variance_weight: 0.3
    hidden_size: 8
    width: 4
    depth: 2
    activation: silu
    dropout: 0.05
    solver: euler
    step_size: 0.05
    masked: null
    variance: true
    inputs:
      squash: true
      squash_jump: true
      impute: true
      last: observation
      age: false
      jump_times: true
      channel_times: true
      decays:
      - 0.03
      - 0.15
      averages:
      - 2.0
      - 8.0
      clip: 30.0
    architecture:
      jump_residual: true
      readout_residual: true
      readout_depth: null
      bound: null
      gain: 0.1
    network: null
    fast: true
    withholding:
      rows: 0.1
      tail: 0.1
      tail_start:
      - 0.0
      - 1.0
    input_size: null
    optimization:
      lr: 0.003
      weight_decay: 0.05
      decoupled: true
      schedule: plateau
      patience: 4
      method: adam
data:
  class_path: lightning_njode.datamodules.TableDataModule
  init_args:
    path: visits.csv
    id_column: patient
    time_column: date
    value_columns: null
    variable_column: null
    variables: null
    max_variables: null
    input_columns: null
    output_columns: null
    control_columns: null
    dose_columns:
    - dose
    known_columns: null
    context_columns:
    - arm
    categorical_columns: null
    log_columns: null
    count_columns: null
    cumulative_columns: null
    angle_columns: null
    bounds: null
    missing_values: null
    outliers: auto
    total_per: null
    repeats: null
    holidays: null
    hierarchy: null
    label_column: null
    event_column: null
    event_time_column: null
    censored: null
    nonmem: null
    run_in: 10
    format:
      encoding: null
      decimal: null
      day_first: null
      time_format: null
      time_zone: null
      sheet: null
      skip_rows: null
      censored: null
    horizon: 5d
    seasons: null
    split: null
    val_fraction: 0.15
    test_fraction: 0.15
    window: null
    batch_size: null
    eval_batch_size: 250
    group_by_length: true
    num_workers: 0
    pin_memory: null
    seed: 0
monitor: val/nll
monitor_mode: min
patience: 15
min_delta: 0.0
