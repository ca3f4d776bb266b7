"""Makes what other people get of a built dataset: exports, the report, publications, views and scores."""
