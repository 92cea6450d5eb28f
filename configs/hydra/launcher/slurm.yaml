# Set partition, account, gpus_per_node and timeout_min: see docs/cluster.md.
defaults:
  - submitit_slurm

name: rfdistill
gpus_per_node: 1
tasks_per_node: ${.gpus_per_node}
cpus_per_task: 4
timeout_min: 240
max_num_timeout: 100 # submitit's default never requeues
signal_delay_s: 120
additional_parameters:
  requeue: true # after pre-emption too
