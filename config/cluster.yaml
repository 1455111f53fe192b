# Where evaluations run. docs/hpc.md explains each key.
mode: shared          # one Dask cluster a study; or per_job, existing, none

# For `--profile slurm`. Those left empty are the site's defaults.
account:
partition:
qos:
constraint:
reservation:
sbatch: {}            # any other option, such as {exclude: node07, no-requeue: true}
interface:            # the network that compute nodes share with the login node, such as ib0
worker_setup: []      # shell lines wherever the model is loaded, such as [module load R]

workers:              # the Slurm jobs that do the work; without memory, each core gets 2,000 MB
  cores: 1
  minutes: 60
  maximum: 8

runs:                 # the Slurm jobs that steer the fit or analysis of a costly model
  minutes: 60
