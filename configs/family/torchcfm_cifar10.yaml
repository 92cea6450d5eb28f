# @package _global_
# torchcfm's CIFAR-10 example (atong01/conditional-flow-matching). It samples with dopri5.
defaults:
  - override /data: cifar10

family:
  network: torchcfm.models.unet.unet:UNetModelWrapper
  args: {dim: [3, 32, 32], num_channels: 128, num_res_blocks: 2, channel_mult: [1, 2, 2, 2], num_heads: 4, num_head_channels: 64, attention_resolutions: "16", dropout: 0.1}
data: {flips: true}
teacher: {convention: noise_to_data, time_scale: 1, prediction: velocity, pixels: [-1, 1]}
