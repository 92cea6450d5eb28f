# @package _global_
# lqiang67/rectified-flow: teacher.path is unet_ema.pt. It samples with Euler steps.
family:
  network: rectified_flow.models.unet:SongUNet
  args: unet_config.json # beside the checkpoint
teacher: {convention: noise_to_data, time_scale: 1, prediction: velocity}
