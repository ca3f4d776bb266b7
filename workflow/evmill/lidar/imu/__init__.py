"""An IMU: its readings, and how it sits against a camera or a LiDAR in space and time."""
