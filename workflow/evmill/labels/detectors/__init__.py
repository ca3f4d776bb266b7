"""Networks that find objects in a frame, and the scale to run them at."""
