"""Checks how a LiDAR stands to a camera, by what both see."""
