# As multi-gpu, with the backbone in bfloat16, for GPUs that have it. The laws stay in full precision.
data:
  init_args:
    num_workers: 4
trainer:
  accelerator: cuda
  devices: auto
  strategy: ddp
  precision: bf16-mixed
