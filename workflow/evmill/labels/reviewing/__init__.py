"""Applies the corrections that people made, and audits the labels."""
