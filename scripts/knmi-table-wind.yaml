# The wind comparison of docs/results/knmi.md. make_knmi_table.py writes the table.
seed_everything: 0
data:
  class_path: Stations
  init_args:
    observations: knmi/tidy_2016_2018.parquet
    stations: knmi/stations.csv
    target: wind_speed
    units: {wind_speed: m/s}
    thresholds: {tail: [0.05, 0.005]}
    split: {train_end: 2017-09-30, val_end: 2017-12-31, test_end: 2018-12-31}
model:
  backbone: StationHybrid
  head: MRiceHead
compare:
  heads:
    - MRiceHead
    - {class_path: BCEHead, learning_rate: 0.001}
    - {class_path: BCEHead, init_args: {shared: true}, name: BCEHead-shared}
  baselines: [climatology, persistence]
