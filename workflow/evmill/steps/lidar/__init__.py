"""Steps that turn sweeps into depth and flow."""
