# @package _global_
# For a GPU, and a teacher of tens of millions of weights.
defaults:
  - default@improve

improve:
  budget: 20000000
mixing:
  points: 40000
trainer:
  accelerator: cuda
  batch_size: 128
eval:
  samples: 10000
  features: [inception, dinov2]
  batch_size: 500
  kid_subsets: 100
  classifier_steps: 5000
