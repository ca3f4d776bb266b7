"""Lays the images and times of a label file on the frames of a recording."""
