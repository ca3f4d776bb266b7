"""Matches the images and times of a label file to the frames of a recording."""
