"""Detectors that find objects in frames or events, and the choice of the frames and the scale to run them at."""
