"""Keeping an analysis away from where a model's rounding errors take over.

Nothing stops a fit along an asymptote. In `A * (1 - exp(-k * t))`, at k = 1e-16 the bracket takes
only a few values, and that staircase can follow the noise in the data better than the true curve.
Such a fit would set the threshold, and close every profile around itself. Slopes by differences are
lost six decades sooner, and a climb that stalls there would pass for a limit.
"""
