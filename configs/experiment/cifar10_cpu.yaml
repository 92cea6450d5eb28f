# @package _global_
# CIFAR-10 with a network and a training run small enough for a CPU.
defaults:
  - override /data: cifar10
  - override /network: small

name: cifar10_cpu
scale: 0.75

data:
  flips: true
teacher:
  zero_init: true
  optimizer: muon
  steps: 2400
  lr: 5.0e-3
  decay: 0.8
  ema: 0.99
student:
  steps: 200
mixing:
  points: 2000
trainer:
  batch_size: 32
eval:
  nfe: [16]
  samples: 1000
