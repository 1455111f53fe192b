"""`python -m benchmarks [SECTION ...]`. Run it alone: other load distorts every figure."""

import logging
import os
import sys
from importlib import import_module

# Before NumPy is imported. A section that measures more cores asks for them.
os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "CGN_THREADS": "1"}
SECTIONS = (
    "engine",
    "solvers",
    "search",
    "whole_run",
    "held_out",
    "scale",
    "cores",
    "demo",
    "workers",
    "verdicts",
    "population",
    "inputs",
    "pypesto_peer",
)

if __name__ == "__main__":
    from benchmarks.common import publish

    logging.disable(logging.WARNING)
    for section in sys.argv[1:] or SECTIONS:
        if section not in SECTIONS:
            sys.exit(f"unknown section {section!r}; choose from {', '.join(SECTIONS)}")
        if text := import_module(f"benchmarks.{section}").measure():
            publish("performance.md", section, text)
