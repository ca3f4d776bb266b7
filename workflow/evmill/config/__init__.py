"""The settings of params.yaml and of a sequence."""
