description: >
  Only the ratio of two parameters matters: the toy example of
  Aoki, Hayami, Toshimoto and Sugiyama (Cluster Gauss-Newton method). Simulated data.
parameters:
  theta1: {range: [0.1, 10], start: 1}
  theta2: {range: [0.1, 10], start: 1}
equations: |
  u = theta1 / theta2 * t
data: ratio.csv
observe:
  u: {error: additive}
