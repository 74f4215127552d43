data: {class_path: Stations, init_args: {observations: daily.csv, target: tmax, leads: [24], thresholds: {tail: [0.3]}}}
model: {backbone: {class_path: StationHybrid, init_args: {hidden: 2}}, head: NormalHead}
trainer: {max_epochs: 1}
compare: {baselines: [emos]}
scoring: {resamples: 0}
