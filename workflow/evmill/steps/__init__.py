"""One module per Snakemake rule: read inputs, call the algorithms, write outputs."""
