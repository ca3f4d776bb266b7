"""What is made of a built dataset for other people: exports, the report, publications, views and scores."""
