# @package _global_
defaults:
  - override /data: fashion_mnist
  - override /network: small

name: fashion_mnist_cpu

teacher:
  steps: 3000
  lr: 2.0e-3
eval:
  nfe: [16]
