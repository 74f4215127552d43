# The size and dropout of an MLP, at random.
name: backbone
method: random
run_cap: 12
metric: {name: val_bss, goal: maximize}
command: [exframe, fit, --config, demo, --wandb, "${args}"]
parameters:
  model.backbone:
    value: MLP
  model.backbone.hidden:
    values: [[32], [128, 64], [256, 128, 64]]
  model.backbone.dropout:
    min: 0.0
    max: 0.4
