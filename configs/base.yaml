# What run, train, improve and probe share. An experiment preset overrides some of it.
defaults:
  - launch
  - data: digits
  - network: tiny
  - trainer: default
  - eval: default
  - logger: wandb
  - _self_
  - experiment: digits

name: custom # the preset's, to filter runs by in W&B
seed: 0
scale: 0.35 # the teacher is scale × the trained network
out: ${default_out:}
cache: ${oc.env:RFDISTILL_CACHE,cache}
callbacks: null # more Lightning callbacks, each by name: +callbacks.NAME._target_=package.Class

data:
  image_size: null # folder only: a side or [height,width]; unset, the teacher's or the images'
  channels: null # folder only: 1 or 3
  validation: null # images held out of training; unset, the data set's default
  split_seed: 0
  flips: false # random horizontal flips in training
  max_pixels: 50000000 # folder only: a larger image is refused

teacher:
  path: null # a diffusers UNet2DModel or pipeline folder to use instead of training
  convention: null # noise_to_data or data_to_noise; unset, as the folder records it, else noise_to_data
  time_scale: null # unset, as the folder records it, else 1000
  extra_classes: 0 # trailing labels that have no images, such as a null class
  check: true # measure a loaded model's risk in every convention first
  conditional: true # when training, and the data has labels
  steps: 900
  lr: 3.0e-3
  warmup: 100
  decay: 0.5 # the final share of steps over which the rate falls to 0
  ema: 0.995

student: # also the recipe of sd_student and finetune
  scale: ${scale} # the student's output is scaled too: see docs/method.md
  init: teacher # or scratch
  interpolants: fixed # the teacher's own triples, or fresh
  steps: 400
  lr: 1.0e-3
  warmup: 20
  decay: 0.5
  ema: 0.99

mixing:
  points: 4000 # interpolants in the validation pass, and in the test pass
  bins: 8
  grid: null # K: choose ξ on the times of a K-step sampler
  checks: 4 # validation passes, an eighth as long, while the student trains
