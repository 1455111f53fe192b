# The experiments of the papers on Cluster Gauss-Newton, Cluster Newton and LPSO.
# docs/validation.md sets the results beside the papers' claims.
study: papers
seeds: [0, 1, 2]
seeds_per_job: 3
points: 250

solvers:
  cgn:
  cgn-memory:
  lm: {iterations: 100}
  lm-wide-step: {solver: lm, difference_step: 1.0e-3, iterations: 100}
  cluster-newton:
  cluster-newton-plain: {solver: cluster-newton, log_preconditioning: false}
  cluster-newton-log: {solver: cluster-newton, log_preconditioning: true}
  pso: {points: 100, iterations: 5000, inertia_iterations: 5000}
  lpso: {points: 25, iterations: 5000, inertia_iterations: 5000}

problems:
  ratio: {solvers: [cgn, cgn-memory, lm]}
  wavy: {solvers: [cgn, cgn-memory, lm, cluster-newton]}
  pbpk_multidose:
    solvers:
      cgn:
      cgn-memory:
      lm:
      lm-wide-step:
      gamma-0: {solver: cgn, gamma: 0}
      gamma-1: {solver: cgn, gamma: 1}
      gamma-4: {solver: cgn, gamma: 4}
      damping-0: {solver: cgn, initial_damping: 0}
      damping-0.01: {solver: cgn, initial_damping: 0.01}
      damping-0.1: {solver: cgn, initial_damping: 0.1}
      damping-100: {solver: cgn, initial_damping: 100}
  pbpk_iv_oral: {solvers: [cgn, cgn-memory, lm, lm-wide-step]}
  pbpk_interaction: {solvers: [cgn, cgn-memory, lm, lm-wide-step]}
  pbpk_multidose_rounded: {solvers: [cgn, cgn-memory, lm, lm-wide-step]}
  pbpk_single_dose: {points: 1000, iterations: 20, solvers: [cgn]}
  pbpk_single_dose_auc: {points: 1000, iterations: 20, solvers: [cluster-newton], analysis: false}

  rough_circle:
    points: 100
    solvers:
      cluster-newton: {iterations: 25}
      cluster-newton-global: {solver: cluster-newton, iterations: 100, slide_until: 80}
      lm:
  irinotecan: {points: 1000, seeds: [0], solvers: [cluster-newton-plain, cluster-newton-log, lm]}
  irinotecan_wide: {points: 1000, solvers: [cluster-newton-plain, cluster-newton-log], analysis: false}

  mm_identifiable: {solvers: [pso, lpso]}
  mm_unidentifiable: {solvers: [pso, lpso]}
  midazolam_like: {seeds: [0], solvers: {lpso: {points: 18, iterations: 500, inertia_iterations: 500}}}
