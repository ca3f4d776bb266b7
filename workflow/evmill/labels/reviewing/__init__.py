"""Corrections that people made, and audits of the labels."""
