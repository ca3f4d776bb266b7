"""Reads frames from image files, videos and recordings, and encodes images."""
