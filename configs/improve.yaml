# rfdistill improve: fine-tune a model for eval.nfe sampler steps. Its settings are in improve/default.yaml.
defaults:
  - base
  - improve: default
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

eval:
  sampler: null # unset, improve chooses the sampler; set, the model is made for that one
  start: null # unset, improve chooses the Gaussian start, unless sampler is set
