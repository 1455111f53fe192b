description: >
  Many local minima around the global one at x = 0, from
  Aoki, Hayami, Toshimoto and Sugiyama (Cluster Gauss-Newton method). No data: the target is the lowest value.
parameters:
  x: {range: [-4, 4]}
equations: |
  y = x^2 - 2 * cos(10 * x)
data: wavy.csv
observe:
  y: {error: additive}
tolerance: 0.01
