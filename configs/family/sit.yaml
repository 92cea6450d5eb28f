# @package _global_
# willisma/SiT on the linear path: run from its folder. It samples with dopri5.
# It guides three of its four latent channels.
family:
  network: models:SiT_XL_2
  args: {input_size: 32, num_classes: 1000}
  vae: stabilityai/sd-vae-ft-mse
teacher: {convention: noise_to_data, time_scale: 1, prediction: velocity, guidance_channels: 3}
