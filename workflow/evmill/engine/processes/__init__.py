"""Runs planned jobs: through Snakemake, each in a process of its own."""
