defaults:
  - launch
  - _self_

runs: ???
out: ${runs}
