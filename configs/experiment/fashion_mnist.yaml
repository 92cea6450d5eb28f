# @package _global_
# The paper's protocol at GPU size. It gives no network or budget; these are ours.
defaults:
  - override /data: fashion_mnist
  - override /network: medium

name: fashion_mnist
scale: 0.35

teacher: {steps: 60000, lr: 2.0e-4, warmup: 2000, decay: 0.0, ema: 0.9995}
student: {steps: 10000, lr: "${preset_lr:2.0e-4}", warmup: 200, ema: 0.999}
mixing:
  points: 40000
trainer:
  accelerator: cuda
  batch_size: 128
eval:
  nfe: [8, 16, 32]
  samples: 10000
  features: [inception, classifier]
  batch_size: 500
  kid_subsets: 100
  classifier_steps: 5000
