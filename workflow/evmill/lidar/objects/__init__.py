"""Finds what moves in a sweep, and how fast."""
