# rfdistill run: the paper's self-distillation. Its settings are in base.yaml.
defaults:
  - base
  - optional last@eval: ${eval}
  - _self_
  - override eval: curve
