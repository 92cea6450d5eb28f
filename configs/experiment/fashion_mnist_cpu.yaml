# @package _global_
# Fashion-MNIST with a network and a training run small enough for a CPU.
defaults:
  - override /data: fashion_mnist
  - override /network: small

name: fashion_mnist_cpu
scale: 0.35

teacher:
  zero_init: true
  optimizer: muon
  steps: 2400
  lr: 5.0e-3
  decay: 0.8
  ema: 0.99
trainer:
  batch_size: 32
eval:
  nfe: [16]
