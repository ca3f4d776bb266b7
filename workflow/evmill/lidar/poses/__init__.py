"""The path of the LiDAR: odometry, its adjustment against the fused cloud, and how wrong it may be."""
