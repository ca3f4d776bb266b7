"""Fits a mapping between the cameras to that evidence, and judges the fit."""
