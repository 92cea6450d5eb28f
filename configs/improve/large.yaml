# @package _global_
# For a GPU, and a teacher of tens of millions of weights.
defaults:
  - default@improve

improve:
  budget: 20000000
  batch_size: 128
  search_trials: 5
  own_samples: 25000
  short: {steps: 20000, warmup: 500, ema: 0.999}
  self_sample: {steps: 3000, warmup: 100, ema: 0.995}
  fold: {steps: 10000, warmup: 200, ema: 0.999}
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
