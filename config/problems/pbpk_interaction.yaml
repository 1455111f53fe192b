description: >
  The PBPK drug alone and with an inhibitor of its hepatic uptake. A reconstruction of example 3 of
  Aoki, Hayami, Toshimoto and Sugiyama (Cluster Gauss-Newton method), which prints its design but not
  its equations. Data simulated at the start values.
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
  lag_share: {range: [0.1192, 0.8808], scale: logit, start: 0.5}   # of half an hour
  Ki: {range: [0.01, 10], start: 0.5}
  CL_i: {range: [10, 10000], start: 500}
  CL_r_i: {range: [0.01, 10], start: 0.3}
  Kp_h_i: {range: [0.3162, 100], start: 10}
  Kp_scalar_i: {range: [1, 100], start: 15}
  V_b_i: {range: [1, 31.62], start: 6}
  ka_i: {range: [0.03162, 10], start: 0.6}
  FaFg_i: {range: [0.1192, 0.8808], scale: logit, start: 0.5}
  lag_share_i: {range: [0.1192, 0.8808], scale: logit, start: 0.5}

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
  f_i: 0.06

equations: |
  to_muscle = Q_m * (blood - muscle / (Kp_m * Kp_scalar))
  to_skin = Q_s * (blood - skin / (Kp_s * Kp_scalar))
  to_adipose = Q_a * (blood - adipose / (Kp_a * Kp_scalar))
  d/dt(blood) = (Q_h * (sinusoid5 - blood) - CL_r * blood - to_muscle - to_skin - to_adipose) / V_b
  d/dt(muscle) = to_muscle / V_m
  d/dt(skin) = to_skin / V_s
  d/dt(adipose) = to_adipose / V_a

  uptake1 = (Vmax / (Km + sinusoid1) / (1 + free1 / Ki) + f_b * PS_dif) * sinusoid1 - f_h * PS_dif * cell1
  d/dt(sinusoid1) = (5 * (Q_h * (blood - sinusoid1) + ka * intestine) - uptake1) / V_hc
  d/dt(cell1) = (uptake1 - f_h * (CL_met + CL_bile) * cell1) / V_he
  uptake2 = (Vmax / (Km + sinusoid2) / (1 + free2 / Ki) + f_b * PS_dif) * sinusoid2 - f_h * PS_dif * cell2
  d/dt(sinusoid2) = (5 * Q_h * (sinusoid1 - sinusoid2) - uptake2) / V_hc
  d/dt(cell2) = (uptake2 - f_h * (CL_met + CL_bile) * cell2) / V_he
  uptake3 = (Vmax / (Km + sinusoid3) / (1 + free3 / Ki) + f_b * PS_dif) * sinusoid3 - f_h * PS_dif * cell3
  d/dt(sinusoid3) = (5 * Q_h * (sinusoid2 - sinusoid3) - uptake3) / V_hc
  d/dt(cell3) = (uptake3 - f_h * (CL_met + CL_bile) * cell3) / V_he
  uptake4 = (Vmax / (Km + sinusoid4) / (1 + free4 / Ki) + f_b * PS_dif) * sinusoid4 - f_h * PS_dif * cell4
  d/dt(sinusoid4) = (5 * Q_h * (sinusoid3 - sinusoid4) - uptake4) / V_hc
  d/dt(cell4) = (uptake4 - f_h * (CL_met + CL_bile) * cell4) / V_he
  uptake5 = (Vmax / (Km + sinusoid5) / (1 + free5 / Ki) + f_b * PS_dif) * sinusoid5 - f_h * PS_dif * cell5
  d/dt(sinusoid5) = (5 * Q_h * (sinusoid4 - sinusoid5) - uptake5) / V_hc
  d/dt(cell5) = (uptake5 - f_h * (CL_met + CL_bile) * cell5) / V_he

  d/dt(bile1) = f_h * CL_bile * (cell1 + cell2 + cell3 + cell4 + cell5) / 5 - k_bile * bile1
  d/dt(bile2) = k_bile * (bile1 - bile2)
  d/dt(bile3) = k_bile * (bile2 - bile3)
  d/dt(intestine) = k_bile * bile3 - ka / FaFg * intestine

  alag(intestine) = 0.5 * lag_share

  # The inhibitor.
  to_muscle_i = Q_m * (inhibitor - muscle_i / (Kp_m * Kp_scalar_i))
  d/dt(muscle_i) = to_muscle_i / V_m
  to_skin_i = Q_s * (inhibitor - skin_i / (Kp_s * Kp_scalar_i))
  d/dt(skin_i) = to_skin_i / V_s
  to_adipose_i = Q_a * (inhibitor - adipose_i / (Kp_a * Kp_scalar_i))
  d/dt(adipose_i) = to_adipose_i / V_a
  d/dt(inhibitor) = (Q_h * (liver5_i / Kp_h_i - inhibitor) - CL_r_i * inhibitor -
    to_muscle_i - to_skin_i - to_adipose_i) / V_b_i
  free1 = f_i * liver1_i / Kp_h_i
  d/dt(liver1_i) = (5 * (Q_h * (inhibitor - liver1_i / Kp_h_i) + ka_i * intestine_i) - CL_i * free1) / (V_hc + V_he)
  free2 = f_i * liver2_i / Kp_h_i
  d/dt(liver2_i) = (5 * (Q_h * (liver1_i - liver2_i) / Kp_h_i) - CL_i * free2) / (V_hc + V_he)
  free3 = f_i * liver3_i / Kp_h_i
  d/dt(liver3_i) = (5 * (Q_h * (liver2_i - liver3_i) / Kp_h_i) - CL_i * free3) / (V_hc + V_he)
  free4 = f_i * liver4_i / Kp_h_i
  d/dt(liver4_i) = (5 * (Q_h * (liver3_i - liver4_i) / Kp_h_i) - CL_i * free4) / (V_hc + V_he)
  free5 = f_i * liver5_i / Kp_h_i
  d/dt(liver5_i) = (5 * (Q_h * (liver4_i - liver5_i) / Kp_h_i) - CL_i * free5) / (V_hc + V_he)
  d/dt(intestine_i) = -ka_i / FaFg_i * intestine_i
  alag(intestine_i) = 0.5 * lag_share_i

data: pbpk_interaction.csv

observe:
  blood: {error: log10}
  inhibitor: {error: log10}

# Too few observations to show their own noise, which was simulated at 10 %.
tolerance: 0.0414
