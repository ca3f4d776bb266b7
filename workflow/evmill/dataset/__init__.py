"""Reads a finished dataset: its sequences and samples, its splits, and a loader for PyTorch."""
