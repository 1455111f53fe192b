description: >
  A dose response too weak to fix ED50 and gamma: model E of Bjugård Nyberg, Hooker, Bauer and Aoki (Saddle-reset).
  Data simulated at the start values with that paper's design; the covariates' spread is our choice.
parameters:
  baseline: {range: [1, 5], start: 2.55013}
  placebo: {range: [-0.2, 0.3], start: 0.0676556}
  Emax: {range: [0.02, 1], start: 0.137501}
  ED50: {range: [1, 100], start: 10}
  gamma: {range: [0.1, 4], start: 0.6304}
  male_factor: {range: [0.4, 1.4], start: 0.715994}
  age_slope: {range: [-0.02, 0], start: -0.0116814}
  fev1_slope: {range: [0, 0.025], start: 0.0129253}
  sd_proportional: {range: [0.02, 0.5], start: 0.1}
  sd_additive: {range: [0.02, 0.5], start: 0.1}
random:
  - {names: [eta_baseline], omega: [[0.01]]}
  - {names: [eta_placebo], omega: [[0.01]]}
likelihood: focei
equations: |
  covariates = ifelse(SEX == 1, male_factor, 1) * (1 + age_slope * (AGE - 45.16) + fev1_slope * (FEV1 - 70))
  drug = ifelse(t >= 4 & DOSE > 0, Emax / (1 + (ED50 / DOSE)^gamma), 0)
  response = baseline * covariates * exp(eta_baseline) + placebo + eta_placebo + drug
data:
  file: emax_population.csv
  columns: {TIME: VISIT}
observe:
  response: {sd: sqrt((sd_proportional * response)^2 + sd_additive^2)}
