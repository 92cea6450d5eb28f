# rfdistill linear: one of the paper's experiments on ridge regression, chosen with study=NAME.
# Each study tries lam_count ridge penalties λ from lam_min to lam_max, and looks closely at lam.
defaults:
  - launch
  - study: gaussian
  - logger: wandb
  - _self_

seed: 0 # the first seed
seeds: 10 # how many seeds to repeat the study with
out: ${default_out:}
