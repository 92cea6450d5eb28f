defaults:
  - base
  - override eval: curve
  - _self_
