description: >
  Two compartments observed as an amount, so that no volume can be told: model F of
  Bjugård Nyberg, Hooker, Bauer and Aoki (Saddle-reset). Data simulated at the start values.
parameters:
  CL: {range: [0.5, 15], start: 2.82512}
  V1: {range: [0.8, 20], start: 4.189603}
  Q: {range: [3, 75], start: 15.32572}
  V2: {range: [2, 50], start: 9.830136}
  sd_proportional: {range: [0.03, 0.3], start: 0.103916}
random:
  - names: [eta_CL, eta_V1]
    omega: [[0.211405], [-0.01629, 0.211405]]
likelihood: focei
constants: {dose: 100}
equations: |
  k10 = CL * exp(eta_CL) / (V1 * exp(eta_V1))
  k12 = Q / (V1 * exp(eta_V1))
  k21 = Q / V2
  fast = (k10 + k12 + k21 + sqrt((k10 + k12 - k21)^2 + 4 * k12 * k21)) / 2
  slow = k10 * k21 / fast
  central = dose * ((fast - k21) * exp(-fast * t) + (k21 - slow) * exp(-slow * t)) / (fast - slow)
data: two_compartment_fraction.csv
observe:
  central: {sd: sd_proportional * central}
