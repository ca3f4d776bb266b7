"""Reference networks that are trained on a built dataset. Needs the `models` extra."""
