# Runs and Dask workers on this machine.
cores: all
keep-going: true
rerun-incomplete: true
# The study takes its own lock, which a kill releases.
nolock: true
scheduler: greedy
show-failed-logs: true
