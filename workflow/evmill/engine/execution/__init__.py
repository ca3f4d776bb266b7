"""Runs planned jobs: Snakemake orders and places them, and each has a process of its own."""
