# Strong wind at New York's three airports, hourly, in 2013. The data is inside the package; see demo/README.md.
seed_everything: 0
data:
  class_path: Stations
  init_args:
    observations: ${package:demo/observations.csv.gz}
    stations: ${package:demo/stations.csv}
    target: wind_speed
    units: {wind_speed: mph}
    leads: [1, 3, 6]
    thresholds: {tail: [0.05, 0.01]}
    # One year has each season once, so whole days are drawn at random.
    split: {days: [0.6, 0.15, 0.25]}
    batch_size: 128
model:
  backbone: StationHybrid
  head: MRiceHead
  patience: 3
trainer:
  max_epochs: 12
compare:
  heads: [BCEHead, MRiceHead]
  baselines: [climatology, persistence]
