# @package _global_
defaults:
  - override /data: cifar10
  - override /network: small

name: cifar10_cpu
scale: 0.75

data:
  flips: true
teacher:
  steps: 3000
  lr: 2.0e-3
student:
  steps: 200
mixing:
  points: 2000
trainer:
  batch_size: 32
eval:
  nfe: [16]
  samples: 1000
