"""Reads and writes calibration files.

evmill's own format is read straight into a `Calibration`. Every other format is first read into a `CameraSet`, which
holds its cameras by name. `roles` then decides which of them is which camera of the recording. `rig_files` is the way
in.
"""
