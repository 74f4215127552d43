# Which law suits wind? Run with `exframe sweep heads`, or with `wandb sweep` and `wandb agent`.
name: heads
method: grid
metric: {name: val_bss, goal: maximize}
command: [exframe, fit, --config, demo, --wandb, "${args}"]
parameters:
  model.head:
    values: [BCEHead, MRiceHead, WeibullHead]
  model.backbone:
    values: [MLP, StationHybrid]
