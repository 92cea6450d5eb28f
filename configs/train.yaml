# rfdistill train: train and score the teacher alone. Its settings are in base.yaml.
defaults:
  - base
  - optional last@eval: ${eval}
  - _self_

scale: 1.0
