# @package _global_
# The image example of facebookresearch/flow_matching: run from examples/image. It samples with midpoint.
family:
  network: models.model_configs:instantiate_model
  args: {architechture: cifar10, is_discrete: false, use_ema: false} # its own spelling; the EMA is read from the file
teacher: {convention: noise_to_data, time_scale: 1, prediction: velocity, pixels: [-1, 1]}
