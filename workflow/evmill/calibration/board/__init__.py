"""Calibration from views of a checkerboard."""
