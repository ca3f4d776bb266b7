"""Algorithms that make and refine boxes."""
