"""Steps that find and label objects."""
