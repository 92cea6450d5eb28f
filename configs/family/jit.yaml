# @package _global_
# LTH14/JiT at 256 pixels, where its noise has scale 1: run from its folder. It samples with Heun's method.
# Its code calls .cuda() itself, so it needs a GPU.
# Its README guides at scale 2.9 (eval.guidance=2.9) at times above 0.1. Our interval includes its ends, hence 0.10001.
family:
  network: model_jit:JiT_B_16
  args: {input_size: 256, in_channels: 3, num_classes: 1000}
teacher: {convention: noise_to_data, time_scale: 1, prediction: data, pixels: [-1, 1], guidance_interval: [0.10001, 1]}
