# A budget for a GPU, and for a teacher of tens of millions of weights.
defaults:
  - default

search_samples: 5000
search_trials: 5
confirm_samples: 10000
own_samples: 25000
batch_size: 128
short: {steps: 20000, warmup: 500, ema: 0.999}
self_sample: {steps: 3000, warmup: 100, ema: 0.995}
fold: {steps: 10000, warmup: 200, ema: 0.999}
