data:
  name: digits
  root: null
  validation: null
  split_seed: 0
  flips: false
  classes: null
  image_size: null
  channels: null
  count: null
  shape: null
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
  batch_size: 16
  accumulate: 1
  clip: 1.0
  accelerator: auto
  devices: null
  nodes: null
  precision: 32
  compile: null
  checkpoint_seconds: 0
  timeout_seconds: 1800
  log_every: 4
  profiler: null
eval:
  nfe:
  - 2
  sampler: null
  shift: null
  start: null
  guidance: 1.0
  samples: 20
  features:
  - classifier
  metric: null
  metric_margin: null
  methods: null
  against: test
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
  options: null
  nfe: 4
  extra_classes: 0
  check: true
  label_dropout: null
  conditional: true
  zero_init: false
  optimizer: adam
  steps: 120
  lr: 0.01
  warmup: 5
  decay: 0.5
  ema: 0.995
student:
  scale: 1.0
  init: teacher
  lora: null
  interpolants: fixed
  optimizer: adam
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
  budget: 8000
  stages:
  - _target_: rfdistill.stages.Solver
    min_steps: 2
    max_steps: 8
  - _target_: rfdistill.stages.Paths
    max_steps: 8
  - _target_: rfdistill.stages.Matching
    features: null
    yields_to_paths: true
  corrections: null
  control: false
  curve: []
  lora: null
  batch_size: 16
  features: null
  unseen: null
  search_samples: null
  confirm_samples: null
  directions: null
  early: null
