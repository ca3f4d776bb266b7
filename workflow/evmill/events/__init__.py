"""Algorithms on event arrays."""
