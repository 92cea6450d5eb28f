# @package _global_
# lucidrains/rectified-flow-pytorch: add the Unet's own arguments, as in teacher.args={dim:64}. It samples with midpoint.
family:
  network: rectified_flow_pytorch:Unet
teacher: {convention: noise_to_data, time_scale: 1}
