defaults:
  - base
  - optional last@eval: ${eval}
  - _self_
  - override eval: curve
