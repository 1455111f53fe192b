"""Studies: their configuration, and the jobs into which Snakemake splits them."""
