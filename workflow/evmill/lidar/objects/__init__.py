"""What moves in a sweep, and how fast."""
