# Runs and Dask workers as Slurm jobs. Account, partition, memory and time are in config/cluster.yaml.
executor: slurm
# Runs with a Slurm job of their own, at a time. They mostly wait for workers, so keep this well
# below your site's limit on jobs.
jobs: 4
# Cheap jobs that are handed to the workers at a time. Each is a small idle process here.
cores: 64
# A run that is cancelled or times out is submitted again with twice the time and memory, and
# continues from its checkpoint.
retries: 3
latency-wait: 30
keep-going: true
rerun-incomplete: true
# The study takes its own lock, which a kill releases.
nolock: true
scheduler: greedy
show-failed-logs: true
# squeue works with or without Slurm's accounting.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 4
seconds-between-status-checks: 4
slurm-no-account: true
