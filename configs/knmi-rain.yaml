# Heavy hourly rain at the Dutch stations, from KNMI's files in the folder data.root. See docs/datasets/knmi.md.
seed_everything: 0
data:
  class_path: KNMI
  init_args:
    root: knmi
    target: precipitation
    thresholds: {tail: [0.5, 0.05], wet_only: true}
model:
  backbone: StationHybrid
  head: MixedLogNormalHead
compare:
  heads: [BCEHead, MixedLogNormalHead]
  baselines: [climatology, persistence]
