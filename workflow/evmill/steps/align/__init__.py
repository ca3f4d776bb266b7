"""Steps that align sensors in time and in space."""
