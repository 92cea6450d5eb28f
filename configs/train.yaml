defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0
