defaults:
  - launch
  - _self_

entity: ???
project: rfdistill
