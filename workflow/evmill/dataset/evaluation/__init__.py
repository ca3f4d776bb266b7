"""Scores of boxes, tracks, depth and flow against a truth."""
