# @package _global_
# 8 × 8 digits from scikit-learn: no download, and a few minutes on a laptop.
name: digits

student:
  steps: 250
  lr: 2.0e-3
eval:
  classifier_steps: 500
  samples: 1000
  batch_size: 250
