"""Finds out what a raw folder holds."""
