# null keeps the run's own value.
defaults:
  - launch
  - logger: wandb
  - _self_

run: ???
cache: null
data:
  root: null
  labels: null
teacher:
  network: null # needed only for a run that somebody else made from a class of their own
eval:
  nfe: null
  sampler: null
  shift: null
  guidance: null
  samples: null
  features: null
  against: null
  reference: null
  kid_subsets: null
  batch_size: null
  inception_weights: null
trainer:
  accelerator: auto
  devices: null
  nodes: null
