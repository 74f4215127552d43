# Table 1 of Bülte et al. (2025): rain in 6 hours at 122 European stations. See docs/datasets/euppbench.md.
seed_everything: 0
data:
  class_path: EUPPBench
  init_args:
    root: euppbench  # the folder that EUPPBench-stations.zip unpacks to
    lead: 24
    transform: log
    station_bias: false
    resolution: 0
    # The Brier score of 0.01 mm or more is that of the dry case. Figure 1 shows the chance of 25 mm.
    thresholds: {values: [0.01, 1, 5, 25]}
    batch_size: 8
model:
  backbone:
    class_path: DeepSetGINE
    init_args:
      {width: 128, layers: 4, radius: 300, neighbours: sum, dropout: 0.0, skip: false, by_lead: false, embedding: false}
  head:
    class_path: NormalGPDHead
    init_args: {preset: paper}
  # Plain Adam from a random start, as in the paper.
  learning_rate: 0.0001
  weight_decay: 0.0
  schedule: constant
  averaging: 0.0
  start: none
  patience: null
trainer:
  max_epochs: 25
  gradient_clip_val: 0
scoring:
  spaces: [log]
  quantiles: [0.99]
  case: true
compare:
  heads:
    - {class_path: NormalHead, init_args: {transform: log, censored: false}}
    - MixedNormalHead
    - {class_path: NormalGPDHead, init_args: {preset: paper}}
    - {class_path: NormalGPDHead, init_args: {preset: paper, learn_u: true}, name: NormalGPDHead with learned u}
  baselines: [raw_ensemble]
