budget: null # forward passes of one image, as 175000, or a time, as 20min; unset, 103,000 + 18,000 for each call
corrections: null # of directions, spans and matching; unset, those that suit the number of steps
control: true # also train the teacher on, for the same compute
curve: null # other numbers of calls to score the teacher at, for the figure; unset, one; [] for none
batch_size: 32
features: null # what steers the search; unset, the teacher's own, which leaves every judge unseen
search_samples: null # unset, this and the next follow from the budget
confirm_samples: null

# The directions run when one of these is set.
directions: null # of early, short and self_sample; early is passed over when there is no such checkpoint
early: null # an earlier checkpoint of the teacher
search_trials: 3 # for each direction, besides ξ = 0
own_samples: 2500
# The rates are for a small network, and are lowered for one that a step moves further.
short: {steps: 800, lr: 2.0e-3, warmup: 20, decay: 0.5, ema: 0.99}
self_sample: {steps: 400, lr: 2.0e-4, warmup: 20, decay: 0.5, ema: 0.99}
fold: {steps: 500, lr: 4.0e-4, warmup: 20, decay: 0.5, ema: 0.99}
