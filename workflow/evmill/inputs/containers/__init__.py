"""Files that hold several streams, and what they have in common."""
