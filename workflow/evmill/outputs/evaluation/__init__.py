"""Scores a result against the truth: boxes, tracks, depth and flow."""
