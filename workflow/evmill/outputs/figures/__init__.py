"""Makes the tables, charts and sample sheets of a dataset's paper."""
