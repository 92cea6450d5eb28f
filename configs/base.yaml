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
  - family: null

name: custom # the preset's, to filter runs by in W&B
seed: 0
scale: 0.35 # the teacher is scale × the trained network
out: ${default_out:}
cache: ${oc.env:RFDISTILL_CACHE,cache}
callbacks: null # more Lightning callbacks, each by name: +callbacks.NAME._target_=package.Class

data:
  validation: null # images held out of training; unset, the data set's default
  split_seed: 0
  flips: false # random horizontal flips in training
  classes: null # the names in the order of the model's labels, or a file with one on each line
  # For data=folder, whose root is a folder, an archive, or a file of arrays.
  image_size: null # a side or [height,width]; unset, the teacher's or the images'
  channels: null # 1 or 3
  labels: null # a table of file names and labels, or folders, or none; unset, whichever is there
  label_column: null
  bits: null # how many bits of each value are used
  range: null # or the values of [black,white]
  max_pixels: 50000000 # a larger image is refused
  max_bytes: 50000000000 # so is data that unpacks to more

teacher:
  path: null # a diffusers folder or a checkpoint file, to use instead of training
  network: null # for a checkpoint: package.module:Name or path/to/file.py:Name
  args: null # its keyword arguments: {width:32}, or a YAML or JSON file
  weights: null # where they are in the checkpoint; unset, the EMA if there is one
  call: null # the arguments in order, as in [t,x,y]; unset, from the signature
  # Unset, these are as a folder of ours records them, or else measured.
  convention: null # noise_to_data or data_to_noise
  time_scale: null
  prediction: null # velocity, data, noise or negative_velocity
  pixels: null # black and white: [-1,1], [0,1] or {mean:[…],std:[…]}
  null_class: null # the label that means no class
  latent_scale: null
  vae: null # an AutoencoderKL, as a folder or a hub name; unset, the pipeline's
  min_gap: null # a predicted image or noise is divided by no less than this; unset, 0.05
  extra_classes: 0 # trailing labels that have no images
  check: true # measure a loaded model before anything is trained
  label_dropout: null # how often training uses the null class; unset, 0.1 if a loaded teacher has one
  conditional: true # when training, and the data has labels
  zero_init: false # start the last layer of the network, and of each residual block, at zero
  optimizer: adam # or muon, which takes 1.5 to 3 times the rate
  steps: 900
  lr: 3.0e-3
  warmup: 100
  decay: 0.5 # the final share of steps over which the rate falls to 0
  ema: 0.995

student: # also the recipe of sd_student and finetune
  scale: ${scale} # the student's output is scaled too: see docs/method.md
  init: teacher # or scratch
  interpolants: fixed # the teacher's own triples, or fresh
  optimizer: adam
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
