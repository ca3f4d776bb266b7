"""Writes the dataset in the layouts that other tools read."""
