"""What steps store. Each class owns the names and the columns of the files in one folder of data/build."""
