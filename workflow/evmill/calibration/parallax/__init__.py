"""Parallax between cameras that stand side by side: finding it, measuring it in each frame, and moving boxes."""
