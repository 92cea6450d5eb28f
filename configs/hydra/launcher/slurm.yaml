# Set partition, account, gpus_per_node or gres, and timeout_min: see docs/cluster.md.
defaults:
  - submitit_slurm

name: rfdistill
gpus_per_node: ${slurm_gpus:${.gres},${.gpus_per_task}} # 1, unless GPUs are asked for in another way
tasks_per_node: ${slurm_tasks:${.gpus_per_node},${.gres}} # one for each GPU
mem_gb: ${slurm_memory:${.tasks_per_node},${.mem_per_cpu},${.mem_per_gpu}} # 16 for each task
cpus_per_task: 4
timeout_min: 240
max_num_timeout: 100 # submitit's default never requeues
signal_delay_s: 120
additional_parameters:
  requeue: true # after pre-emption too
