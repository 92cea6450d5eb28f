# rfdistill sample: generate images from an exported model.
defaults:
  - launch
  - _self_

model: ??? # a run's model/ folder, or anything that teacher.path takes
n: 64 # how many images
nfe: null # sampler steps. Unset, this and the next four are those that the model was made for or scored with
sampler: null # euler, heun, midpoint, multistep, multistep_euler or dopri5
shift: null # above 1, steps crowd towards the noise
guidance: null # the scale of classifier-free guidance; 1 is none
start: null # the time to which the Gaussian start carries the noise; it needs a run that had eval.start
network: null # the model's class, as in teacher.network; not needed for a diffusers network
args: null # that class's arguments; unset, those of the run
call: null # the model's function, as in teacher.call, if it is called through one
teacher: {} # for a model that is no export, the keys that say how it is read, as teacher.prediction=noise
shape: null # that of its samples, if it does not say
labels: null # class numbers to cycle through; unset, all
conditions: null # a file with an array for each of the model's conditions, or of prompts; n is then its rows, unless set
seed: 0
out: samples # a folder, or a file that ends in .npz
batch_size: 64
accelerator: auto # cpu or cuda
precision: 32 # auto is faster where there is bf16 or fp16, but its pixels depend on the hardware
format: png # or npz: one samples.npz, as ADM's evaluator reads it
grid: true # also write grid.png, which a tool that reads the whole folder would take for a sample
