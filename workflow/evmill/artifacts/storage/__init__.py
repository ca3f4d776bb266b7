"""The containers that built data is kept in, each with its format version."""
