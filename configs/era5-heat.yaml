# Collard et al. (2025): local heat extremes 1 to 12 days ahead. See docs/datasets/era5.md.
seed_everything: 0
data:
  class_path: ERA5
  init_args:
    root: era5  # a WeatherBench 2 store (path or URL), or a folder of CDS files
    face_size: 48
    thresholds: {tail: [0.3, 0.2, 0.1, 0.05, 0.01]}
    split: {train_start: 1990-01-01, train_end: 2009-12-31, val_end: 2014-12-31, test_end: 2018-12-31}
    score_every: 5
    batch_size: 8
model:
  backbone: CubeSphereUNet
  head:
    class_path: EnsembleHead
    init_args: {members: 4, forecast_members: 50}
  # Plain Adam from a random start, until the validation loss stops falling, as in the paper.
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: constant
  averaging: 0.0
  start: none
  patience: 3
trainer:
  max_epochs: 100
  gradient_clip_val: 0
compare:
  heads:
    - EnsembleHead
    - NormalHead
    - {class_path: BCEHead, init_args: {shared: true}}
  baselines: [climatology, persistence]
