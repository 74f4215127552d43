# Hourly rain on MeteoNet, as in Baggio and Muzy (2026, section 3). See docs/datasets/meteonet.md.
seed_everything: 0
data:
  class_path: MeteoNet
  init_args:
    root: meteonet
    target: precipitation
    zone: SE
    thresholds: {tail: [0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.025], wet_only: true}
    batch_size: 512
model:
  backbone:
    class_path: StationHybrid
    init_args: {preset: paper, hidden: 64, layers: 2, dropout: 0.02}
  head: MixedLogNormalHead
  # Plain Adam from a random start, as in the paper.
  learning_rate: 0.001
  weight_decay: 0.0
  schedule: constant
  averaging: 0.0
  start: none
  patience: 15
trainer:
  max_epochs: 100
  gradient_clip_val: 0
compare:
  heads: [BCEHead, MixedLogNormalHead]
  baselines: [climatology, persistence]
