"""Scenes with exact ground truth, written in real file formats."""
