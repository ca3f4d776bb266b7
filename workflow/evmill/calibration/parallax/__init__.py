"""Parallax between cameras that stand side by side: finding its direction, and measuring it in each frame."""
