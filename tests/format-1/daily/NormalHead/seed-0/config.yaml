# exframe run, format 1
seed_everything: 0
data:
  class_path: Stations
  init_args:
    observations: daily.csv
    target: tmax
    stations: null
    columns: null
    inputs: null
    leads:
    - 24.0
    resolution: auto
    thresholds:
      tail:
      - 0.3
    split: null
    history: null
    neighbours: 10
    step: null
    directions: null
    minimum_cases: 1
    forecasts: null
    reading: null
    missing_values: null
    valid_range: null
    units: null
    cache: null
    batch_size: 512
    num_workers: 0
    rescale: auto
model:
  backbone:
    class_path: StationHybrid
    init_args:
      hidden: 2
      layers: 1
      dropout: 0.02
      sectors: 6
      embedding: 8
      station_dropout: 0.03
      noise: 0.5
      weather_models: null
  head:
    class_path: NormalHead
    init_args:
      loss: crps
      transform: none
      weight_from: null
      sigma: null
      censored: true
  learning_rate: 0.003
  weight_decay: 0.1
  patience: 3
  averaging: 0.2
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: false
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
  enable_progress_bar: null
  enable_model_summary: null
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
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
optimizer: null
lr_scheduler: null
compare:
  heads: []
  baselines: null
  seeds: 1
  average_seeds: false
scoring:
  spaces:
  - none
  quantiles:
  - 0.99
  by_station: false
  resamples: 0
  block_days: null
  betas:
  - 2.0
  cost_loss:
  - 0.01
  - 0.1
wandb:
  enabled: false
  project: null
  entity: null
  group: null
  tags: []
  mode: null
