# @package _global_
# 8 × 8 digits from scikit-learn: no download, and a few minutes on a laptop.
defaults:
  - override /data: digits

name: digits
scale: 0.35

student:
  steps: 250
  lr: ${preset_lr:2.0e-3}
eval:
  classifier_steps: 500
  samples: 1000
  batch_size: 250
