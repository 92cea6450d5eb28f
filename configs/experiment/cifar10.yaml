# @package _global_
# The paper's protocol, with the training recipe that torchcfm publishes for CIFAR-10.
defaults:
  - override /data: cifar10
  - override /network: large

name: cifar10
scale: 0.75

data:
  flips: true
teacher: {steps: 400000, lr: 2.0e-4, warmup: 5000, decay: 0.0, ema: 0.9999, conditional: false}
student: {steps: 20000, lr: "${preset_lr:2.0e-4}", warmup: 500, ema: 0.999}
mixing:
  points: 40000
trainer:
  accelerator: cuda
  batch_size: 128
eval:
  nfe: [32]
  samples: 10000
  features: [inception]
  batch_size: 500
  kid_subsets: 100
  classifier_steps: 5000
