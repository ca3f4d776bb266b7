"""Algorithms on LiDAR sweeps: poses, moving points, depth and flow."""
