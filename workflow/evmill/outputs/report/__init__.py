"""Writes what people read about a dataset: its report and its card."""
