# Runs and Dask workers on this machine.
cores: all
keep-going: true
rerun-incomplete: true
# The study takes its own lock, which a kill releases.
nolock: true
scheduler: greedy
show-failed-logs: true
# All but `source-cache`, which Snakemake would keep in the home directory. That may be read-only.
shared-fs-usage:
  - persistence
  - input-output
  - software-deployment
  - software-deployment-cache
  - sources
  - storage-local-copies
