description: >
  Whole-body model of irinotecan (CPT-11) and four metabolites, by Arikuma and others, with kinetic
  parameters within 50 % of typical. Real data: what patient 1 of Slatter and others excreted, as
  tabulated by Aoki, Hayami, De Sterck and Konagaya (Cluster Newton method).
# The parameters are that paper's x1 to x60, in order. Units: nmol/kg, mL/kg and minutes.
parameters:
  Kp_adipose_cpt11: {range: [5, 15], start: 10}
  Kp_adipose_sn38: {range: [1, 3], start: 2}
  Kp_adipose_sn38g: {range: [1.4, 4.2], start: 2.8}
  Kp_adipose_npc: {range: [3, 9], start: 6}
  Kp_adipose_apc: {range: [0.75, 2.25], start: 1.5}
  Kp_gut_cpt11: {range: [0.5, 1.5], start: 1}
  Kp_gut_sn38: {range: [0.5, 1.5], start: 1}
  Kp_gut_sn38g: {range: [0.5, 1.5], start: 1}
  Kp_gut_npc: {range: [0.5, 1.5], start: 1}
  Kp_gut_apc: {range: [0.5, 1.5], start: 1}
  Kp_liver_cpt11: {range: [0.5, 1.5], start: 1}
  Kp_liver_sn38: {range: [0.5, 1.5], start: 1}
  Kp_liver_sn38g: {range: [0.5, 1.5], start: 1}
  Kp_liver_npc: {range: [0.5, 1.5], start: 1}
  Kp_liver_apc: {range: [0.5, 1.5], start: 1}
  Kp_rest_cpt11: {range: [1.5, 4.5], start: 3}
  Kp_rest_sn38: {range: [0.35, 1.05], start: 0.7}
  Kp_rest_sn38g: {range: [0.04, 0.12], start: 0.08}
  Kp_rest_npc: {range: [1, 3], start: 2}
  Kp_rest_apc: {range: [0.03, 0.09], start: 0.06}
  PBR_cpt11: {range: [0.185, 0.555], start: 0.37}
  PBR_sn38: {range: [0.025, 0.075], start: 0.05}
  PBR_sn38g: {range: [0.5, 1.5], start: 1}
  PBR_npc: {range: [0.185, 0.555], start: 0.37}
  PBR_apc: {range: [0.185, 0.555], start: 0.37}
  CL_urine_cpt11: {range: [3.075, 9.225], start: 6.15}
  CL_urine_sn38: {range: [4.955, 14.865], start: 9.91}
  CL_urine_sn38g: {range: [0.72, 2.16], start: 1.44}
  CL_urine_npc: {range: [0.745, 2.235], start: 1.49}
  CL_urine_apc: {range: [0.735, 2.205], start: 1.47}
  CL_bile_cpt11: {range: [5.3, 15.9], start: 10.6}
  CL_bile_sn38: {range: [51.5, 154.5], start: 103}
  CL_bile_sn38g: {range: [1.015, 3.045], start: 2.03}
  CL_bile_npc: {range: [7.25, 21.75], start: 14.5}
  CL_bile_apc: {range: [2.725, 8.175], start: 5.45}
  Km_cpt11_sn38: {range: [1.15, 3.45], start: 2.3}
  Km_npc_sn38: {range: [1.15, 3.45], start: 2.3}
  Km_cpt11_apc: {range: [9.2, 27.6], start: 18.4}
  Km_cpt11_npc: {range: [24.1, 72.3], start: 48.2}
  Km_sn38_sn38g: {range: [1.9, 5.7], start: 3.8}
  Vmax_cpt11_sn38: {range: [0.001055, 0.003165], start: 0.00211}
  Vmax_npc_sn38: {range: [0.001055, 0.003165], start: 0.00211}
  Vmax_cpt11_apc: {range: [0.013, 0.039], start: 0.026}
  Vmax_cpt11_npc: {range: [0.03705, 0.11115], start: 0.0741}
  Vmax_sn38_sn38g: {range: [0.0254, 0.0762], start: 0.0508}
  enzyme_cpt11_sn38: {range: [64, 192], start: 128}
  enzyme_npc_sn38: {range: [64, 192], start: 128}
  enzyme_cpt11_apc: {range: [36.65, 109.95], start: 73.3}
  enzyme_cpt11_npc: {range: [5.85, 17.55], start: 11.7}
  enzyme_sn38_sn38g: {range: [375, 1125], start: 750}
  Q_adipose: {range: [3.115, 5.785], start: 4.45}
  Q_gut: {range: [9.38, 17.42], start: 13.4}
  Q_liver: {range: [4.053, 7.527], start: 5.79}
  Q_rest: {range: [26.18, 48.62], start: 37.4}
  V_blood: {range: [35.7, 66.3], start: 51}
  V_gut: {range: [22.47, 41.73], start: 32.1}
  V_liver: {range: [22.61, 41.99], start: 32.3}
  V_rest: {range: [476.7, 885.3], start: 681}
  dose: {range: [4617, 5103], start: 4860}
  duration: {range: [85.5, 94.5], start: 90}
constraints: [V_adipose > 0]
equations: |
  V_adipose = 1000 - (V_blood + V_gut + V_liver + V_rest)
  f(blood_cpt11) = dose
  dur(blood_cpt11) = duration

  # Concentrations in blood, and in the blood that leaves each tissue.
  cpt11 = blood_cpt11 / V_blood
  from_adipose_cpt11 = adipose_cpt11 / (V_adipose * Kp_adipose_cpt11)
  from_gut_cpt11 = gut_cpt11 / (V_gut * Kp_gut_cpt11)
  from_liver_cpt11 = liver_cpt11 / (V_liver * Kp_liver_cpt11)
  from_rest_cpt11 = rest_cpt11 / (V_rest * Kp_rest_cpt11)
  free_cpt11 = PBR_cpt11 * from_liver_cpt11
  sn38 = blood_sn38 / V_blood
  from_adipose_sn38 = adipose_sn38 / (V_adipose * Kp_adipose_sn38)
  from_gut_sn38 = gut_sn38 / (V_gut * Kp_gut_sn38)
  from_liver_sn38 = liver_sn38 / (V_liver * Kp_liver_sn38)
  from_rest_sn38 = rest_sn38 / (V_rest * Kp_rest_sn38)
  free_sn38 = PBR_sn38 * from_liver_sn38
  sn38g = blood_sn38g / V_blood
  from_adipose_sn38g = adipose_sn38g / (V_adipose * Kp_adipose_sn38g)
  from_gut_sn38g = gut_sn38g / (V_gut * Kp_gut_sn38g)
  from_liver_sn38g = liver_sn38g / (V_liver * Kp_liver_sn38g)
  from_rest_sn38g = rest_sn38g / (V_rest * Kp_rest_sn38g)
  free_sn38g = PBR_sn38g * from_liver_sn38g
  npc = blood_npc / V_blood
  from_adipose_npc = adipose_npc / (V_adipose * Kp_adipose_npc)
  from_gut_npc = gut_npc / (V_gut * Kp_gut_npc)
  from_liver_npc = liver_npc / (V_liver * Kp_liver_npc)
  from_rest_npc = rest_npc / (V_rest * Kp_rest_npc)
  free_npc = PBR_npc * from_liver_npc
  apc = blood_apc / V_blood
  from_adipose_apc = adipose_apc / (V_adipose * Kp_adipose_apc)
  from_gut_apc = gut_apc / (V_gut * Kp_gut_apc)
  from_liver_apc = liver_apc / (V_liver * Kp_liver_apc)
  from_rest_apc = rest_apc / (V_rest * Kp_rest_apc)
  free_apc = PBR_apc * from_liver_apc

  # Metabolism in the liver.
  cpt11_to_sn38 = Vmax_cpt11_sn38 * enzyme_cpt11_sn38 * V_liver * free_cpt11 / (Km_cpt11_sn38 + free_cpt11)
  npc_to_sn38 = Vmax_npc_sn38 * enzyme_npc_sn38 * V_liver * free_npc / (Km_npc_sn38 + free_npc)
  cpt11_to_apc = Vmax_cpt11_apc * enzyme_cpt11_apc * V_liver * free_cpt11 / (Km_cpt11_apc + free_cpt11)
  cpt11_to_npc = Vmax_cpt11_npc * enzyme_cpt11_npc * V_liver * free_cpt11 / (Km_cpt11_npc + free_cpt11)
  sn38_to_sn38g = Vmax_sn38_sn38g * enzyme_sn38_sn38g * V_liver * free_sn38 / (Km_sn38_sn38g + free_sn38)

  d/dt(blood_cpt11) = Q_adipose * (from_adipose_cpt11 - cpt11) + Q_rest * (from_rest_cpt11 - cpt11) +
    (Q_gut + Q_liver) * (from_liver_cpt11 - cpt11) - CL_urine_cpt11 * PBR_cpt11 * cpt11
  d/dt(adipose_cpt11) = Q_adipose * (cpt11 - from_adipose_cpt11)
  d/dt(gut_cpt11) = Q_gut * (cpt11 - from_gut_cpt11)
  d/dt(liver_cpt11) = Q_liver * cpt11 + Q_gut * from_gut_cpt11 - (Q_gut + Q_liver) * from_liver_cpt11 -
    CL_bile_cpt11 * free_cpt11 - cpt11_to_sn38 - cpt11_to_apc - cpt11_to_npc
  d/dt(rest_cpt11) = Q_rest * (cpt11 - from_rest_cpt11)
  d/dt(urine_cpt11) = CL_urine_cpt11 * PBR_cpt11 * cpt11
  d/dt(bile_cpt11) = CL_bile_cpt11 * free_cpt11

  d/dt(blood_sn38) = Q_adipose * (from_adipose_sn38 - sn38) + Q_rest * (from_rest_sn38 - sn38) +
    (Q_gut + Q_liver) * (from_liver_sn38 - sn38) - CL_urine_sn38 * PBR_sn38 * sn38
  d/dt(adipose_sn38) = Q_adipose * (sn38 - from_adipose_sn38)
  d/dt(gut_sn38) = Q_gut * (sn38 - from_gut_sn38)
  d/dt(liver_sn38) = Q_liver * sn38 + Q_gut * from_gut_sn38 - (Q_gut + Q_liver) * from_liver_sn38 -
    CL_bile_sn38 * free_sn38 + cpt11_to_sn38 + npc_to_sn38 - sn38_to_sn38g
  d/dt(rest_sn38) = Q_rest * (sn38 - from_rest_sn38)
  d/dt(urine_sn38) = CL_urine_sn38 * PBR_sn38 * sn38
  d/dt(bile_sn38) = CL_bile_sn38 * free_sn38

  d/dt(blood_sn38g) = Q_adipose * (from_adipose_sn38g - sn38g) + Q_rest * (from_rest_sn38g - sn38g) +
    (Q_gut + Q_liver) * (from_liver_sn38g - sn38g) - CL_urine_sn38g * PBR_sn38g * sn38g
  d/dt(adipose_sn38g) = Q_adipose * (sn38g - from_adipose_sn38g)
  d/dt(gut_sn38g) = Q_gut * (sn38g - from_gut_sn38g)
  d/dt(liver_sn38g) = Q_liver * sn38g + Q_gut * from_gut_sn38g - (Q_gut + Q_liver) * from_liver_sn38g -
    CL_bile_sn38g * free_sn38g + sn38_to_sn38g
  d/dt(rest_sn38g) = Q_rest * (sn38g - from_rest_sn38g)
  d/dt(urine_sn38g) = CL_urine_sn38g * PBR_sn38g * sn38g
  d/dt(bile_sn38g) = CL_bile_sn38g * free_sn38g

  d/dt(blood_npc) = Q_adipose * (from_adipose_npc - npc) + Q_rest * (from_rest_npc - npc) +
    (Q_gut + Q_liver) * (from_liver_npc - npc) - CL_urine_npc * PBR_npc * npc
  d/dt(adipose_npc) = Q_adipose * (npc - from_adipose_npc)
  d/dt(gut_npc) = Q_gut * (npc - from_gut_npc)
  d/dt(liver_npc) = Q_liver * npc + Q_gut * from_gut_npc - (Q_gut + Q_liver) * from_liver_npc -
    CL_bile_npc * free_npc + cpt11_to_npc - npc_to_sn38
  d/dt(rest_npc) = Q_rest * (npc - from_rest_npc)
  d/dt(urine_npc) = CL_urine_npc * PBR_npc * npc
  d/dt(bile_npc) = CL_bile_npc * free_npc

  d/dt(blood_apc) = Q_adipose * (from_adipose_apc - apc) + Q_rest * (from_rest_apc - apc) +
    (Q_gut + Q_liver) * (from_liver_apc - apc) - CL_urine_apc * PBR_apc * apc
  d/dt(adipose_apc) = Q_adipose * (apc - from_adipose_apc)
  d/dt(gut_apc) = Q_gut * (apc - from_gut_apc)
  d/dt(liver_apc) = Q_liver * apc + Q_gut * from_gut_apc - (Q_gut + Q_liver) * from_liver_apc -
    CL_bile_apc * free_apc + cpt11_to_apc
  d/dt(rest_apc) = Q_rest * (apc - from_rest_apc)
  d/dt(urine_apc) = CL_urine_apc * PBR_apc * apc
  d/dt(bile_apc) = CL_bile_apc * free_apc
data: irinotecan.csv
observe:
  urine_cpt11: {error: relative}
  urine_sn38: {error: relative}
  urine_sn38g: {error: relative}
  urine_npc: {error: relative}
  urine_apc: {error: relative}
  bile_cpt11: {error: relative}
  bile_sn38: {error: relative}
  bile_sn38g: {error: relative}
  bile_npc: {error: relative}
  bile_apc: {error: relative}
ode: {rtol: 1.0e-7, atol: 1.0e-7}
# Ten numbers can be matched exactly. For the verdicts they are taken to be good to 5 %.
tolerance: 0.05
scenarios:
  blood:
    doses: [{AMT: 1, RATE: -2, CMT: blood_cpt11}]
    outputs: [cpt11, sn38]
    times: {end: 720, count: 361}
