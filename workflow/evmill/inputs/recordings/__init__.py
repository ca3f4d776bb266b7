"""Finds out which file of a sequence's raw folder is which sensor's.

A `Survey` lists what each file is. From it, `layouts` drafts the settings that a user would otherwise write in
sequence.yaml. `discovery` puts the stated settings over that draft, which gives the sequence's manifest. Then `unused`
names what no sensor reads, and `checks` opens the start of each sensor's files.
"""
