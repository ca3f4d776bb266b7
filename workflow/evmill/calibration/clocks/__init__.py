"""Clocks from trigger pulses and from GNSS, and the tables of frames whose times they set."""
