"""The names of the ROS message types that carry events, images, sweeps and poses."""

EVENT_PACKETS = {"event_camera_msgs/msg/EventPacket", "event_array_msgs/msg/EventArray"}
"""Events as bytes, in an encoding that each message names."""
IMAGES = {"sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"}

VELODYNE_SCAN = "velodyne_msgs/msg/VelodyneScan"
POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
OLD_POINT_CLOUD = "sensor_msgs/msg/PointCloud"
LIVOX_SCANS = {
    "livox_ros_driver/msg/CustomMsg",
    "livox_ros_driver2/msg/CustomMsg",
    "livox_interfaces/msg/CustomMsg",
}
LIDAR_TYPES = {POINT_CLOUD, OLD_POINT_CLOUD, VELODYNE_SCAN, *LIVOX_SCANS}

PACKET_TYPES = {
    "ouster_ros/msg/PacketMsg": "Ouster",
    "ouster_msgs/msg/PacketMsg": "Ouster",
    "ouster_sensor_msgs/msg/PacketMsg": "Ouster",
    "pandar_msgs/msg/PandarScan": "Hesai",
    "hesai_lidar/msg/PandarScan": "Hesai",
    "hesai_ros_driver/msg/UdpFrame": "Hesai",
    "rslidar_msgs/msg/rslidarScan": "RoboSense",
    "rslidar_msg/msg/RslidarPacket": "RoboSense",
}
"""Raw packets that evmill cannot decode, with their makers."""

POSE_TYPES = {
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
}
