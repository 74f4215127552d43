# What each weather model adds. Stack it on meteonet-wind or meteonet-rain; see docs/results/meteonet.md.
data:
  init_args:
    thresholds: {tail: [0.2, 0.05], wet_only: true}
    split: {days: [0.6, 0.1, 0.3]}
    batch_size: 128
model:
  # The default network and start, since forty days are too few for the paper's.
  start: linear
  learning_rate: 0.003
  averaging: 0.2
  patience: 3
trainer:
  max_epochs: 10
compare:
  heads:
    - name: stations
      class_path: ${model.head.class_path}
      backbone: {class_path: StationHybrid, init_args: {weather_models: [], preset: default}}
    - name: stations+arome
      class_path: ${model.head.class_path}
      backbone: {class_path: StationHybrid, init_args: {weather_models: [arome], preset: default}}
    - name: stations+arpege
      class_path: ${model.head.class_path}
      backbone: {class_path: StationHybrid, init_args: {weather_models: [arpege], preset: default}}
    - name: stations+both
      class_path: ${model.head.class_path}
      backbone: {class_path: StationHybrid, init_args: {preset: default}}
