defaults:
  - base
  - improve: default
  - _self_

scale: 1.0
