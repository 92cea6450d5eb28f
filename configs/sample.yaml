defaults:
  - launch
  - _self_

model: ??? # a run's model/ folder
n: 64
nfe: null # steps. Unset, this and the next three are those that the model was made for or scored with
sampler: null
shift: null
guidance: null
network: null # the class again, as in teacher.network, unless it is one of diffusers
args: null # its arguments; unset, those of the run
labels: null # class numbers to cycle through; unset, all
seed: 0
out: samples
batch_size: 64
accelerator: auto
precision: 32 # auto is faster where there is bf16 or fp16, but its pixels depend on the hardware
format: png # or npz: one samples.npz, as ADM's evaluator reads it
grid: true # also write grid.png, which a tool that reads the whole folder would take for a sample
