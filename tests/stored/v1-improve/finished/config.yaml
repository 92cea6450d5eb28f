data:
  name: digits
  root: null
  image_size: null
  channels: null
  validation: null
  split_seed: 0
  flips: false
  max_pixels: 50000000
network:
  block_out_channels:
  - 4
  - 4
  down_block_types:
  - DownBlock2D
  - DownBlock2D
  up_block_types:
  - UpBlock2D
  - UpBlock2D
  mid_block_type: null
  layers_per_block: 1
  norm_num_groups: 2
  add_attention: false
  dropout: 0.0
trainer:
  batch_size: 16
  clip: 1.0
  accelerator: auto
  devices: null
  nodes: null
  precision: 32
  compile: null
  checkpoint_seconds: 0
  log_every: 5
eval:
  nfe:
  - 2
  samples: 20
  features:
  - classifier
  methods: null
  reference: null
  batch_size: 250
  kid_subsets: 1
  classifier_steps: 20
  inception_weights: null
logger:
  name: csv
name: digits
seed: 0
scale: 1.0
out: finished
cache: cache
teacher:
  path: null
  convention: null
  time_scale: null
  extra_classes: 0
  check: true
  conditional: true
  steps: 120
  lr: 0.01
  warmup: 5
  decay: 0.5
  ema: 0.995
student:
  scale: 1.0
  init: teacher
  interpolants: fixed
  steps: 250
  lr: 0.002
  warmup: 20
  decay: 0.5
  ema: 0.99
mixing:
  points: 20
  bins: 8
  grid: null
  checks: 4
improve:
  directions:
  - early
  - short
  - self_sample
  early: null
  features: null
  search_samples: 40
  search_trials: 2
  confirm_samples: 60
  own_samples: 16
  batch_size: 8
  control: true
  short:
    steps: 10
    lr: 0.002
    warmup: 20
    decay: 0.5
    ema: 0.99
  self_sample:
    steps: 40
    lr: 0.0002
    warmup: 20
    decay: 0.5
    ema: 0.99
  fold:
    steps: 60
    lr: 0.0004
    warmup: 20
    decay: 0.5
    ema: 0.99
