"""Cameras, lenses, transforms and boxes, and the warps that bring both cameras' images onto one pixel grid."""
