"""Steps that read raw recordings."""
