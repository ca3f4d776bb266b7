"""Defines the results that steps store. Each class owns the files and columns of one folder of data/build."""
