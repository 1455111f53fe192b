description: >
  One injection sampled eight times, with the residual variance estimated: the midazolam design of
  Kim and Li (Statistical
  identifiability and convergence evaluation for nonlinear pharmacokinetic models).
  Their data are not public; these are simulated at the start values.
parameters:
  V1: {range: [5, 500], bounds: [3.0e-7, 3.0e6], start: 40}
  V2: {range: [5, 500], bounds: [3.0e-7, 3.0e6], start: 60}
  CL12: {range: [1, 500], bounds: [3.0e-7, 3.0e6], start: 30}
  Vmax: {range: [1, 10000], bounds: [3.0e-7, 3.0e6], start: 400}
  Km: {range: [0.01, 1000], bounds: [3.0e-7, 3.0e6], start: 10}
  variance: {range: [0.001, 1], bounds: [2.0e-9, 1], start: 0.01}
constants: {Q_h: 80}
equations: |
  conc = central / V1
  CL_int = Vmax / (Km + conc)
  CL = Q_h * CL_int / (Q_h + CL_int)
  d/dt(central) = -CL * conc + CL12 * (peripheral / V2 - conc)
  d/dt(peripheral) = -CL12 * (peripheral / V2 - conc)
data: midazolam_like.csv
observe:
  conc: {error: log, sd: sqrt(variance)}
