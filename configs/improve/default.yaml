# improve trains corrections, and keeps them if they lower the Fréchet distance (FD) between samples and real images.
# The FD is measured by judges: the feature extractors in eval.features, which nothing is trained on.
# Unset, the budget is 175,000 forward passes at 4 network calls, and grows with them. Where the command would take over
# half an hour, it is reduced, with the sizes of the scoring that you have not typed.
budget: null # forward passes of one image, as 175000, or a time, as 20min; raise it to continue a finished run
# directions steps away from weaker models. solver fits the sampler's coefficients, and paths the weights, to where
# many of the teacher's steps go. spans distills the mean velocity across each step. matching lowers the FD itself.
corrections: null # which of directions, spans, solver, paths and matching to run; unset, those that suit the steps
control: false # also train the teacher on for the same compute, as a comparison
curve: [] # other numbers of network calls to score the teacher at, for the figure; null for twice or half as many
lora: null # the rank of an adapter to train in place of the weights, for less memory; it needs peft
batch_size: 32
# What matching trains on: a list of timm/<name>, dinov2 and own, the teacher's hidden layers. Unset, it is
# timm/resnet50.a1_in1k for colour pictures, that and own for grey ones, and else own.
# One name without brackets also steers the search, in the judges' place.
features: null
search_samples: null # samples for each FD of the search; unset, this and the next follow from the budget
confirm_samples: null # samples for the last check of the gain, on validation images that the search did not see

# The directions correction runs when one of these is set.
directions: null # which of early, short and self_sample; early is skipped when there is no such checkpoint
early: null # an earlier checkpoint of the teacher
search_trials: 3 # values of the step ξ to try in each direction, besides ξ = 0
own_samples: 2500 # how many of the teacher's samples self_sample trains on
# These learning rates are for a small network. They are lowered for one whose output an update moves further.
short: {steps: 800, lr: 2.0e-3, warmup: 20, decay: 0.5, ema: 0.99} # a brief fit to the teacher, from scratch
self_sample: {steps: 400, lr: 2.0e-4, warmup: 20, decay: 0.5, ema: 0.99} # the teacher, tuned on its samples
fold: {steps: 500, lr: 4.0e-4, warmup: 20, decay: 0.5, ema: 0.99} # distills the mixture into one network
