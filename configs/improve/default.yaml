directions: [early, short, self_sample] # early is passed over when there is no such checkpoint
early: null # an earlier checkpoint of the teacher, as a diffusers folder
features: null # what ξ is tuned on; unset, the first of eval.features
search_samples: 500
search_trials: 3 # for each direction, besides ξ = 0
confirm_samples: 1000
own_samples: 2500
batch_size: 32
control: true # also train the teacher on, for the same compute
# Rates are for a first block of 16 channels, and shrink with the square root of a greater width.
short: {steps: 800, lr: 2.0e-3, warmup: 20, decay: 0.5, ema: 0.99}
self_sample: {steps: 400, lr: 2.0e-4, warmup: 20, decay: 0.5, ema: 0.99}
fold: {steps: 500, lr: 4.0e-4, warmup: 20, decay: 0.5, ema: 0.99}
