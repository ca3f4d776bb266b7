"""Other people's files: a reader for each format, and finding out what a folder holds.

Other conventions are converted to evmill's here and nowhere else.
"""
