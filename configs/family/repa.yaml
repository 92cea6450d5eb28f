# @package _global_
# sihyun-yu/REPA: run from its folder. Its ODE samplers are Euler's and Heun's.
# Its README guides at scale 1.8 (eval.guidance=1.8) in the steps that start at its time 0.7 or below: our 0.3 or above.
family:
  network: models.sit:SiT_XL_2
  args: {input_size: 32, num_classes: 1000, use_cfg: true, z_dims: [768], encoder_depth: 8, fused_attn: true, qk_norm: false}
  vae: stabilityai/sd-vae-ft-mse
teacher: {convention: data_to_noise, time_scale: 1, prediction: velocity, guidance_interval: [0.3, 1], guidance_per_step: true}
