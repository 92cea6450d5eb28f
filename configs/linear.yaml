defaults:
  - launch
  - study: gaussian
  - logger: wandb
  - _self_

seed: 0
seeds: 10
out: ${default_out:}
