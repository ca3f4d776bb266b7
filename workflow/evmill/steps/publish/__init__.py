"""Steps that join the sequences, and write the dataset out."""
