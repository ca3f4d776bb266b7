"""Clocks: from pulses, from the scene, and their check."""
