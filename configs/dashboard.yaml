# rfdistill dashboard: create a Weights & Biases dashboard for a project's runs.
defaults:
  - launch
  - _self_

entity: ??? # the W&B user or team
project: rfdistill
