# Each rule states its own memory, time, cores and GPUs. To name a partition or an account, copy this folder, add
# `default-resources: {slurm_partition: ..., slurm_account: ...}`, and give the copy to `evmill build --profile`.
executor: slurm
jobs: 200
scheduler: greedy
latency-wait: 60
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
slurm-logdir: .evmill/slurm
