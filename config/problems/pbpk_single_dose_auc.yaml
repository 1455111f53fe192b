description: >
  pbpk_single_dose reduced to one number, the area under the curve, so that Cluster Newton applies. After
  Aoki, Hayami, Toshimoto and Sugiyama (Cluster Gauss-Newton method). Simulated at the start values.
parameters:
  CL_bile: {range: [10, 10000], scale: log, start: 501.187}
  CL_met: {range: [10, 10000], scale: log, start: 100}
  Km: {range: [10, 10000], scale: log, start: 501.187}
  Kp_scalar: {range: [0.1192, 0.8808], scale: logit, start: 0.5}
  PS_dif: {range: [1, 1000], scale: log, start: 31.6228}
  V_b: {range: [1, 31.62], scale: log, start: 5.01187}
  Vmax: {range: [1000, 1000000], scale: log, start: 50118.7}
  ka: {range: [0.03162, 10], scale: log, start: 0.501187}
  k_bile: {range: [0.03162, 10], scale: log, start: 0.251189}

constants:
  CL_r: 0
  FaFg: 0.55
  Kp_a: 0.086
  Kp_m: 0.113
  Kp_s: 0.478
  Q_a: 15.61
  Q_h: 86.94
  Q_m: 44.94
  Q_s: 17.99
  V_a: 10.01
  V_hc: 1.218
  V_he: 0.469
  V_m: 30.03
  V_s: 7.77
  f_b: 0.00617
  f_h: 0.012

equations: |
  to_muscle = Q_m * (blood - muscle / (Kp_m * Kp_scalar))
  to_skin = Q_s * (blood - skin / (Kp_s * Kp_scalar))
  to_adipose = Q_a * (blood - adipose / (Kp_a * Kp_scalar))
  d/dt(blood) = (Q_h * (sinusoid5 - blood) - CL_r * blood - to_muscle - to_skin - to_adipose) / V_b
  d/dt(muscle) = to_muscle / V_m
  d/dt(skin) = to_skin / V_s
  d/dt(adipose) = to_adipose / V_a

  uptake1 = (Vmax / (Km + sinusoid1) + f_b * PS_dif) * sinusoid1 - f_h * PS_dif * cell1
  d/dt(sinusoid1) = (5 * (Q_h * (blood - sinusoid1) + ka * intestine) - uptake1) / V_hc
  d/dt(cell1) = (uptake1 - f_h * (CL_met + CL_bile) * cell1) / V_he
  uptake2 = (Vmax / (Km + sinusoid2) + f_b * PS_dif) * sinusoid2 - f_h * PS_dif * cell2
  d/dt(sinusoid2) = (5 * Q_h * (sinusoid1 - sinusoid2) - uptake2) / V_hc
  d/dt(cell2) = (uptake2 - f_h * (CL_met + CL_bile) * cell2) / V_he
  uptake3 = (Vmax / (Km + sinusoid3) + f_b * PS_dif) * sinusoid3 - f_h * PS_dif * cell3
  d/dt(sinusoid3) = (5 * Q_h * (sinusoid2 - sinusoid3) - uptake3) / V_hc
  d/dt(cell3) = (uptake3 - f_h * (CL_met + CL_bile) * cell3) / V_he
  uptake4 = (Vmax / (Km + sinusoid4) + f_b * PS_dif) * sinusoid4 - f_h * PS_dif * cell4
  d/dt(sinusoid4) = (5 * Q_h * (sinusoid3 - sinusoid4) - uptake4) / V_hc
  d/dt(cell4) = (uptake4 - f_h * (CL_met + CL_bile) * cell4) / V_he
  uptake5 = (Vmax / (Km + sinusoid5) + f_b * PS_dif) * sinusoid5 - f_h * PS_dif * cell5
  d/dt(sinusoid5) = (5 * Q_h * (sinusoid4 - sinusoid5) - uptake5) / V_hc
  d/dt(cell5) = (uptake5 - f_h * (CL_met + CL_bile) * cell5) / V_he

  d/dt(bile1) = f_h * CL_bile * (cell1 + cell2 + cell3 + cell4 + cell5) / 5 - k_bile * bile1
  d/dt(bile2) = k_bile * (bile1 - bile2)
  d/dt(bile3) = k_bile * (bile2 - bile3)
  d/dt(intestine) = k_bile * bile3 - ka / FaFg * intestine
  d/dt(auc) = blood

data: pbpk_single_dose_auc.csv

observe:
  auc: {error: log10}

tolerance: 0.0414
