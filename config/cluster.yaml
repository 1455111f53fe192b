# Where evaluations run. docs/hpc.md explains each key.
mode: shared          # one Dask cluster a study; or per_job, existing, none

# For `--profile slurm`. Those left empty are the site's defaults.
account:
partition:
interface:            # the network that compute nodes share with the login node, such as ib0

workers:              # the Slurm jobs that evaluate the model
  cores: 1
  memory_mb: 2000
  minutes: 60
  minimum: 1
  maximum: 8

runs:                 # the Slurm jobs that fit, analyse and draw
  memory_mb: 2000
  minutes: 60
