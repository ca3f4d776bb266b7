"""Algorithms that relate two sensors in space and time."""
