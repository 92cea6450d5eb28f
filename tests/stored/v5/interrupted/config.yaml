data:
  name: digits
  root: null
  validation: null
  split_seed: 0
  flips: false
  classes: null
  image_size: null
  channels: null
  labels: null
  label_column: null
  samples: null
  conditions: null
  groups: null
  latents: null
  kind: null
  bits: null
  range: null
  max_pixels: 50000000
  max_bytes: 50000000000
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
  batch_size: 4
  accumulate: 1
  clip: 1.0
  accelerator: auto
  devices: null
  nodes: null
  precision: 32
  compile: null
  checkpoint_seconds: 0
  timeout_seconds: 1800
  log_every: 50
  profiler: null
eval:
  nfe:
  - 2
  sampler:
  - euler
  shift: null
  start: 0.0
  guidance: 1.0
  samples: 4
  features: null
  metric: null
  metric_margin: null
  methods:
  - sd
  against: test
  reference: null
  batch_size: 250
  kid_subsets: 1
  classifier_steps: 2
  inception_weights: null
logger:
  name: csv
name: digits
seed: 0
scale: 0.35
out: interrupted
cache: cache
callbacks: null
teacher:
  path: null
  network: null
  args: null
  weights: null
  call: null
  convention: null
  time_scale: null
  prediction: null
  schedule: null
  timesteps: null
  pixels: null
  null_class: null
  null_condition: null
  latent_scale: null
  vae: null
  min_gap: null
  clip: null
  guidance_channels: null
  guidance_interval: null
  guidance_per_step: null
  nfe: null
  extra_classes: 0
  check: true
  label_dropout: null
  conditional: true
  zero_init: false
  optimizer: adam
  steps: 4
  lr: 0.003
  warmup: 100
  decay: 0.5
  ema: 0.995
student:
  scale: 0.35
  init: teacher
  lora: null
  interpolants: fixed
  optimizer: adam
  steps: 4
  lr: 0.002
  warmup: 0
  decay: 0.5
  ema: 0.99
mixing:
  points: 20
  bins: 2
  grid: null
  checks: 0
