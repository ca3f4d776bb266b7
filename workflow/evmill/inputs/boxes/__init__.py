"""Reads files of boxes: other tools' label formats, and evmill's own corrections and audits."""
