description: >
  The data of theophylline.yaml, with the share of the dose that is absorbed left open. Real data:
  subject 1 of R's datasets::Theoph. The candidates are made up.
parameters:
  ka: {range: [0.01, 10], start: 1.5}               # 1/h
  CL: {range: [0.1, 20], start: 1.5}                # L/h
  V: {range: [0.1, 200], start: 25}                 # L
  F: {range: [0.3, 0.9], scale: logit, start: 0.8}
equations: |
  d/dt(gut) = -ka * gut
  d/dt(central) = ka * gut - CL / V * central
  f(gut) = F
  conc = central / V
data: theophylline.csv
observe:
  conc: {error: additive}
derived:
  half_life: log(2) * V / CL
candidates:
  intravenous dose:
    doses: [{AMT: 200, CMT: central}]
    samples: {conc: [0.25, 2, 8, 24]}
  double oral dose:
    doses: [{AMT: 640}]
    samples: {conc: [0.25, 2, 8, 24]}
  late sample: {subject: 1, samples: {conc: [48]}}
