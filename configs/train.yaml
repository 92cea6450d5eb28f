defaults:
  - base
  - _self_

scale: 1.0
