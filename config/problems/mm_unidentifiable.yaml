description: >
  Michaelis-Menten elimination with Km far above the concentrations, after Kim and Li (Statistical
  identifiability and convergence evaluation for nonlinear pharmacokinetic models).
  Data simulated without noise at the start values; V2 and CL12 are this project's choice.
parameters:
  log_Vmax: {range: [-20, 20], bounds: [-20, 20], start: 0}
  log_Km: {range: [-20, 20], bounds: [-20, 20], start: 15}
constants: {V1: 1, V2: 2, CL12: 1, Q_h: 80}
equations: |
  conc = central / V1
  CL_int = exp(log_Vmax) / (exp(log_Km) + conc)
  CL = Q_h * CL_int / (Q_h + CL_int)
  d/dt(central) = -CL * conc + CL12 * (peripheral / V2 - conc)
  d/dt(peripheral) = -CL12 * (peripheral / V2 - conc)
data: mm_unidentifiable.csv
observe:
  conc: {error: log}
ode: {rtol: 1.0e-11, atol: 1.0e-13}   # elimination is a millionth of the signal
tolerance: 1.0e-7
