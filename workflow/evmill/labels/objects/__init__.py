"""What a LiDAR adds to a track: its points, its speed and its 3D boxes."""
