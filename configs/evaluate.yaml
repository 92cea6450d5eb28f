# null keeps the run's own value.
defaults:
  - launch
  - logger: wandb
  - _self_

run: ???
cache: null
data:
  root: null
eval:
  nfe: null
  samples: null
  features: null
  batch_size: null
  inception_weights: null
trainer:
  accelerator: auto
  devices: null
  nodes: null
