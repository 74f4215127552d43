# Every GPU of each node. Stack it on a config: --config knmi-wind --config multi-gpu
data:
  init_args:
    num_workers: 4
trainer:
  accelerator: cuda
  devices: auto
  strategy: ddp
