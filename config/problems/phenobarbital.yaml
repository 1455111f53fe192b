description: >
  Phenobarbital in 59 newborns: model D of Bjugård Nyberg, Hooker, Bauer and Aoki (Saddle-reset). Real data:
  Grasela and Donn (1985), as distributed in R's nlme::Phenobarb. The start values are the best known.
parameters:
  CL_per_kg: {range: [0.001, 0.02], start: 0.00469555}
  V_per_kg: {range: [0.2, 5], start: 0.984258}
  low_apgar_effect: {range: [-0.3, 0.7], bounds: [-0.99, null], start: 0.15892}
  var_proportional: {range: [0.002, 0.1], start: 0.013241}
random:
  - {names: [eta_CL], omega: [[0.0293508]]}
  - {names: [eta_V], omega: [[0.027906]]}
likelihood: focei
equations: |
  CL = CL_per_kg * WT * exp(eta_CL)
  V = V_per_kg * WT * (1 + low_apgar_effect * (APGAR < 5)) * exp(eta_V)
  d/dt(central) = -CL / V * central
  conc = central / V
data: phenobarbital.csv
observe:
  conc: {sd: sqrt(var_proportional) * conc}
