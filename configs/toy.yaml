# Simulated data whose truth is known (Baggio and Muzy 2026, section 2.2): the direct and the distributional method on
# ever rarer events. `exframe study toy` repeats the paper's own recipe on 30 training sets.
seed_everything: 0
data:
  class_path: HarmonicToy
  init_args:
    rho2: 1
    train_cases: 32768
    # More than the paper's, which leave 3 and 16 events at the rarest tail: too few to tune a cut-off or to score it.
    val_cases: 32768
    test_cases: 131072
    thresholds: {tail: [0.3, 0.05, 0.01, 0.001]}
    batch_size: 2048
model:
  backbone:
    class_path: MLP
    init_args: {hidden: [32, 32], activation: relu, skip: false}
  head:
    class_path: NormalHead
    init_args: {loss: nll}
  learning_rate: 0.005
  weight_decay: 0.0
  schedule: constant
  averaging: 0.0
  start: none
  patience: 10
trainer:
  max_epochs: 100
  gradient_clip_val: 0
compare:
  heads: [BCEHead, NormalHead]
  baselines: [climatology]
