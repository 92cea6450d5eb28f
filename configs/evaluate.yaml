# rfdistill evaluate: score a finished run again. eval/default.yaml explains the eval keys.
# Under cache, data, teacher and eval, null keeps the run's value.
defaults:
  - launch
  - logger: wandb
  - _self_

run: ??? # the run directory
cache: null
data:
  root: null # where the run's images are now, if they have moved
  labels: null
teacher:
  network: null # the run's network class, to say that you trust its code if somebody else made the run
  call: null # likewise its function, if it is called through one
eval:
  nfe: null # numbers of sampler steps
  sampler: null
  shift: null
  guidance: null
  start: null
  samples: null
  features: null
  metric: null
  against: null
  reference: null
  kid_subsets: null
  batch_size: null
  inception_weights: null
trainer:
  accelerator: auto
  devices: null
  nodes: null
