"""The settings of params.yaml and of a sequence, as pydantic models with their defaults and limits.

The comments of the shipped params.yaml say what each of its settings does, and docs/recordings.md those of a sequence.
"""
