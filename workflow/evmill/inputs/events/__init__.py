"""Event recordings, in the formats of cameras and of public datasets."""
