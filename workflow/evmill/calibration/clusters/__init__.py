"""The TUMTraf Event paper's calibration, by clusters of moving edges."""
