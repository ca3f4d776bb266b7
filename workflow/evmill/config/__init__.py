"""The settings of params.yaml and of a sequence, as pydantic models with their defaults and limits.

docs/settings.md says what each setting does.
"""
