"""Plans jobs, names them by keys, and runs them. It knows nothing of cameras."""
