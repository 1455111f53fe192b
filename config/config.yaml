# The default study. docs/studies.md explains each key.
study: demo
problems: [theophylline, irinotecan, pbpk_multidose]
solvers: [cgn-memory, cgn, lm]
seeds: [0, 1, 2]
seeds_per_job: 3
points: 250
analysis: {bootstrap: 200}
