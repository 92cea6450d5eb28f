# improve trains stages, and keeps them if the samples get better on validation data: by your eval.metric, or else by the
# Fréchet distance (FD) in the judges, which are the feature extractors in eval.features, and by the energy score.
# Unset, each stage trains while validation improves, and the whole command takes at most half an hour.
budget: null # forward passes of one sample, as 175000, or a time, as 20min; raise it to continue a finished run
stages: # in order; one of your own is a subclass of rfdistill.stages.Stage
  - {_target_: rfdistill.stages.Solver, min_steps: 2, max_steps: 8} # fits the sampler's coefficients to where many steps go
  - {_target_: rfdistill.stages.Paths, max_steps: 8} # fits the weights to that
  - {_target_: rfdistill.stages.Matching, features: "${improve.features}", yields_to_paths: true} # lowers the FD itself
corrections: null # the short way to name ours in place of that list: any of directions, solver, paths and matching
control: false # also train the teacher on for the same compute, as a comparison
curve: [] # other numbers of network calls to score the teacher at, for the figure; null for twice or half as many
lora: null # the rank of an adapter to train in place of the weights, for less memory; it needs peft
batch_size: null # the largest batch; unset, it grows with the budget, as far as the device gains by it
# What matching trains on: a list of timm/<name>, dinov2, own (the teacher's hidden layers) and your functions, as
# file.py:name. Unset, it is timm/resnet50.a1_in1k for colour pictures, that and own for grey ones, and else own.
features: null
unseen: null # further judges, which only score the result and take no part in any choice
search_samples: null # samples for each score of the search; unset, this and the next follow from the budget
confirm_samples: null # samples for the last check of the gain, on validation examples that the search did not see

# The stage directions, which steps away from weaker models, runs first when one of these is set.
directions: null # which of early, short and self_sample; early is skipped when there is no such checkpoint
early: null # an earlier checkpoint of the teacher
