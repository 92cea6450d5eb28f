# @package _global_
# gnobitab/RectifiedFlow's CIFAR-10 model: run from ImageGeneration. It samples with RK45, which is dopri5.
# Its code compiles CUDA extensions as it is imported, so it needs a CUDA compiler (nvcc).
defaults:
  - override /data: cifar10

family:
  network: models.ncsnpp:NCSNpp
  args:
    config:
      training: {continuous: false}
      data: {image_size: 32, num_channels: 3, centered: true}
      model: {nf: 128, ch_mult: [1, 2, 2, 2], num_res_blocks: 4, attn_resolutions: [16], dropout: 0.15, nonlinearity: swish, normalization: GroupNorm, resblock_type: biggan, resamp_with_conv: true, conditional: true, skip_rescale: true, fir: false, fir_kernel: [1, 3, 3, 1], progressive: none, progressive_input: none, progressive_combine: sum, attention_type: ddpm, embedding_type: positional, fourier_scale: 16, conv_size: 3, init_scale: 0.0, scale_by_sigma: false, sigma_min: 0.01, sigma_max: 50, num_scales: 1000}
data: {flips: true}
teacher: {convention: noise_to_data, time_scale: 999, prediction: velocity, pixels: [-1, 1]}
