"""Records in git and DVC, and releases."""
