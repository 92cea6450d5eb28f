batch_size: 64 # global: shared out over all ranks
accumulate: 1 # each rank takes its share in this many parts: the same result in less memory
clip: 1.0
accelerator: auto # cpu or cuda
devices: null # processes on this node; unset, one, or as many as Slurm or torchrun started
nodes: null
precision: auto # 32, bf16 or 16; auto is bf16 where the hardware has it
compile: null # unset, on a GPU for stages long enough to repay it
checkpoint_seconds: 120
timeout_seconds: 1800 # a rank that is silent for so long ends the job
log_every: 50
profiler: null # simple, advanced or pytorch: written to profiles/ in the run directory
