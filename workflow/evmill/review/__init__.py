"""Lets a person correct labels."""
