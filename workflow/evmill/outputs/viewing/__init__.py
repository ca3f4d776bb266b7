"""Shows a sequence in Rerun. Needs the `view` extra."""
