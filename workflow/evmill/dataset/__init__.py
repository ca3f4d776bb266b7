"""The finished dataset: splits, the reading API, exports and the report."""
