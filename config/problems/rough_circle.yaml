description: >
  A paraboloid with a fine ripple, whose solutions lie near a circle of radius 10: example 1 of Aoki,
  Hayami, De Sterck and Konagaya (Cluster Newton method). No data: the target is 100.
parameters:
  x1: {range: [0, 5]}
  x2: {range: [0, 5]}
equations: |
  y = x1^2 + x2^2 + sin(10000 * x1) * sin(10000 * x2) / 100
data: rough_circle.csv
observe:
  y: {error: relative}
tolerance: 0.01
