"""Data that are simulated and then analysed: replicates, and the outcomes of a design."""
