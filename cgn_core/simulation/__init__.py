"""From a symbolic system to vector machine code, and the batched integrator that drives it."""
