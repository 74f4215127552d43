# Strong wind at the Dutch stations, from KNMI's files in the folder data.root. See docs/datasets/knmi.md.
seed_everything: 0
data:
  class_path: KNMI
  init_args:
    root: knmi
    target: wind_speed
    thresholds: {tail: [0.05, 0.005]}
model:
  backbone: StationHybrid
  head: MRiceHead
compare:
  heads: [BCEHead, MRiceHead]
  baselines: [climatology, persistence]
