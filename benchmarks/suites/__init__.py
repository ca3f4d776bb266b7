"""One module for each benchmark, with a `run()` that prints its tables."""
