"""Clocks from the scene: a rough offset from `activity`, an exact one from `estimate`, and the `check` of any clock."""
