description: >
  One oral dose of theophylline in one subject. Real data: subject 1 of R's datasets::Theoph, from a
  study by Robert Upton reported by Boeckmann, Sheiner and Beal (NONMEM Users Guide, Part V).
parameters:
  ka: {range: [0.01, 10], start: 1.5}   # 1/h
  CL: {range: [0.1, 20], start: 2}      # L/h
  V: {range: [0.1, 200], start: 30}     # L
equations: |
  d/dt(gut) = -ka * gut
  d/dt(central) = ka * gut - CL / V * central
  conc = central / V
data: theophylline.csv
observe:
  conc: {error: additive}
scenarios:
  twice daily:
    doses: [{TIME: 0, AMT: 320, II: 12, ADDL: 5}]
    outputs: [conc, gut]
    times: {end: 72, count: 289}
