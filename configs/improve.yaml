defaults:
  - base
  - improve: default
  - optional last@eval: ${eval}
  - _self_

scale: 1.0

eval:
  sampler: null # unset, improve chooses one; set, the model is made for that one
