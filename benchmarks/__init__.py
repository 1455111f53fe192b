"""Measurements, side by side with peers. `make bench` writes them into docs/performance.md."""
