# The settings that run, train, improve, probe and score share. An experiment preset overrides some of them.
# The teacher v is a flow matching model, and the student v_pd is trained on its velocities. Samples come from the
# mixture v + ξ(v_pd − v), with the ξ of least risk (mean squared velocity error) on validation images.
# "Unset" means null. ${if_loaded:A,B} is A with teacher.path, and else B. ${preset_lr:A} is A for all the weights of a
# teacher that is trained here, and else unset.
defaults:
  - launch
  - data: default
  - network: tiny
  - trainer: default
  - eval: default
  - logger: wandb
  - _self_
  - experiment: default
  - family: null

name: custom # the experiment preset's name, to filter runs by in W&B
seed: 0
scale: ${if_loaded:1.0,0.35} # the teacher is scale × the network: the paper's stress test. 1 leaves it undamaged
out: ${default_out:} # the run directory; by default named after what decides the result, so a repeat resumes
cache: ${oc.env:RFDISTILL_CACHE,cache} # what runs share: trained teachers, decoded images and features
callbacks: null # more Lightning callbacks, each by name: +callbacks.NAME._target_=package.Class

data:
  validation: null # how many images are held out of training; unset, the data set's default
  split_seed: 0 # decides which images are held out, where there are no official splits
  flips: false # random horizontal flips in training
  classes: null # the class names in the order of the model's labels, or a file with one on each line
  image_size: null # a side or [height,width] to resize to; unset, the teacher's or the images'
  channels: null # 1 (gray) or 3 (RGB)
  # For data=none and data=prompts, where the teacher's own samples stand in for data.
  count: null # how many are drawn for training and validation; unset, what 40% of improve's budget buys, or else 4000
  shape: null # that of a sample, as [3,32,32]; unset, the teacher's
  # For data=folder, whose root is a folder, an archive, or a file of arrays.
  labels: null # a table of file names and labels, `folders` (a subfolder a class) or `none`; unset, detected
  label_column: null # the column of that table that holds the labels; unset, detected
  samples: null # the array, column or subfolder that the model generates, where there are several
  conditions: null # the array, column or folder for each argument of the network, as {low_res:small}
  groups: null # the array or column whose equal values share a split, as an episode or a patient; or blocks, or none. Unset, detected
  latents: null # the array or folder of latents that you have encoded, paired with the images; unset, they are encoded
  kind: null # images, or values of any shape, which the network sees as they are; unset, told by type and shape
  bits: null # how many bits of each pixel value are used, as 12 in a 16-bit file
  range: null # instead of bits, the pixel values of [black,white]
  max_pixels: 50000000 # a larger image is refused
  max_bytes: 50000000000 # data that unpacks to more is refused

teacher:
  path: null # a diffusers folder, a Hugging Face name or a checkpoint file, to use instead of training
  network: null # the class of a checkpoint: package.module:Name or path/to/file.py:Name
  args: null # that class's keyword arguments: {width:32}, or a YAML or JSON file
  weights: null # the checkpoint's key that holds the weights; unset, the EMA if there is one
  call: null # the arguments of forward, as in [t,x,y,guidance:1.0], or your function, file.py:call; unset, measured
  # Unset, the next eight are read from a folder that rfdistill wrote or from a scheduler, or else measured on real images.
  convention: null # noise_to_data (time 0 is noise) or data_to_noise (time 0 is data)
  time_scale: null # what a time in [0, 1] is multiplied by before the network sees it
  prediction: null # what the network returns: velocity, data, noise, negative_velocity, or a diffusion model's v
  schedule: null # linear for a flow; ddpm_linear, ddpm_cosine, edm or a scheduler's config file for a diffusion model
  timesteps: null # how many a DDPM was trained with
  pixels: null # the network's values for black and white: [-1,1], [0,1] or {mean:[…],std:[…]}
  null_class: null # the label that means no class, for classifier-free guidance
  null_condition: null # what stands for no condition in guidance: zeros, none, or a file with one row
  latent_scale: null # what the autoencoder's latents are multiplied by
  vae: null # for a latent model, an AutoencoderKL, as a folder or a hub name; unset, the pipeline's
  min_gap: null # the least divisor, t or 1 − t, that turns predicted data or noise into a velocity; unset, 0.05
  clip: null # sampling clips the predicted sample to ± this, or not at all for 0; unset, as the model's scheduler does
  # How the model's owner applies classifier-free guidance. Unset, to all channels at all times.
  guidance_channels: null # guide only this many leading channels
  guidance_interval: null # guide only at the times [from,to], counted from noise at 0 to data at 1
  guidance_per_step: null # true: a step's first time decides that for all its calls
  options: null # for data=prompts, the arguments that you call the pipeline with, as {guidance_scale:4,height:512}
  nfe: null # for improve, the steps that you sample it with today; unset, its pipeline's, or as many as matter
  extra_classes: 0 # how many of the model's last labels have no images
  check: true # measure a loaded model's risk first, to find or verify its call and the keys from convention on
  label_dropout: null # how often training uses the null class; unset, 0.1 if a loaded teacher has one
  conditional: true # train with class labels, if the data has any
  zero_init: false # start the last layer of the network, and of each residual block, at zero
  optimizer: adam # or muon, which takes 1.5 to 3 times the learning rate
  steps: 900
  lr: 3.0e-3
  warmup: 100 # steps over which the learning rate rises
  decay: 0.5 # the final share of steps over which the learning rate falls to 0
  ema: 0.995 # the decay of the exponential moving average (EMA) of the weights

student: # the methods sd_student and finetune are trained with these settings too
  scale: ${scale} # the factor on the student's output: see docs/method.md
  init: teacher # start from the teacher's weights, or from scratch
  lora: null # the rank of an adapter to train in place of the weights; it needs peft
  interpolants: fixed # replay the teacher's (image, noise, time) triples, or draw fresh ones
  optimizer: adam
  steps: 400
  lr: ${preset_lr:1.0e-3} # unset, it follows from how far one step moves the output
  warmup: 20
  decay: 0.5
  ema: 0.99

mixing: # how ξ is chosen
  points: 4000 # (image, noise, time) triples on which the validation risk is measured, and the test risk
  bins: 8 # time intervals, for a ξ that varies with time
  grid: null # a number K, to choose ξ only on the times of a K-step sampler; unset, on all times
  checks: 4 # how often ξ is logged while the student trains, each time from an eighth of the points
