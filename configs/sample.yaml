defaults:
  - launch
  - _self_

model: ??? # a run's model/ folder
n: 64
nfe: null # unset, the steps that the model was scored at
labels: null # class numbers to cycle through; unset, all
seed: 0
out: samples
batch_size: 64
accelerator: auto
precision: 32 # auto is faster where there is bf16 or fp16, but its pixels depend on the hardware
