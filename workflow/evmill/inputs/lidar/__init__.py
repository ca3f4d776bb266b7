"""Reads point clouds, poses, IMU and GNSS tables, and maps of depth and flow."""
