# The default study. docs/studies.md explains each key.
study: demo
problems:
  theophylline:
  bioavailability:    # its file has candidates, so it gets a design
    solvers: [search]
    variants:
      known_F: {fix: {F: 0.8}, candidates: null}
  irinotecan: {points: 100}
  pbpk_multidose:
solvers:
  search: {iterations: 300}
  cgn:
  lm:
seeds: [0, 1, 2]
seeds_per_job: 3
points: 250
iterations: 50
analysis: {bootstrap: 200}
