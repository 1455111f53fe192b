description: >
  Theophylline in twelve subjects, each taken to have had 320 mg. Real data: R's datasets::Theoph, from
  a study by Robert Upton reported by Boeckmann, Sheiner and Beal (NONMEM Users Guide, Part V).
parameters:
  ka_pop: {range: [0.5, 5], start: 2}
  V_pop: {range: [10, 100], start: 50}
  k_pop: {range: [0.02, 0.3], start: 0.1}
  var_proportional: {range: [0.005, 0.5], start: 0.1}
  var_additive: {range: [0.01, 1], start: 0.1}
random:
  - names: [eta_ka, eta_V, eta_k]
    omega: [[0.2], [0.1, 0.2], [0.1, 0.1, 0.2]]
likelihood: focei
constants: {dose: 320}
equations: |
  ka = ka_pop * exp(eta_ka)
  V = V_pop * exp(eta_V)
  k = k_pop * exp(eta_k)
  conc = dose / V * ka / (ka - k) * (exp(-k * t) - exp(-ka * t))
data: theophylline_population.csv
observe:
  conc: {sd: sqrt(var_proportional * conc^2 + var_additive)}
