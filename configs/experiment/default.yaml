# @package _global_
# Sizes that take a few minutes on a laptop. Without teacher.path, this is the experiment `digits`.
name: ${if_loaded:custom,digits}

student:
  steps: 250
  lr: ${preset_lr:2.0e-3}
eval:
  classifier_steps: 500
  samples: 1000
  batch_size: 250
