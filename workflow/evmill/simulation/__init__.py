"""Simulates scenes with exact ground truth, and writes them in real file formats."""
