"""Adds a LiDAR's points to each track, and finds its speed and its 3D boxes from them."""
