"""One module per file format. Other conventions are converted to evmill's here and nowhere else."""
