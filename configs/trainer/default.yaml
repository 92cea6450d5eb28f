batch_size: 64 # in total: it is divided among the processes (ranks)
accumulate: 1 # gradient accumulation: each rank takes its share in this many parts, for less memory
clip: 1.0 # the largest gradient norm
accelerator: auto # cpu or cuda
devices: null # processes on this node; unset, one, or as many as Slurm or torchrun started
nodes: null # machines; unset, one, or as many as Slurm or torchrun started
precision: auto # 32, bf16 or 16; auto is bf16 where the hardware has it
compile: null # use torch.compile; unset, on a GPU for stages long enough to repay it
checkpoint_seconds: 120 # the time between checkpoints
timeout_seconds: 1800 # a rank that is silent for so long ends the job
log_every: 50 # steps
profiler: null # simple, advanced or pytorch: written to profiles/ in the run directory
