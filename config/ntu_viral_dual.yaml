# NTU VIRAL: the VN100 and both OS1-16s.
# The vertical lidar's z is published as both 0.05 and 0.09; estimate_extrinsic refines it.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /imu/imu
    lidar_topic: /os1_cloud_node1/points
    lidar_extrinsic: [-0.05, 0.0, 0.055, 0.0, 0.0, 0.0, 1.0]
    lidar_stamp: end
    lidar2_topic: /os1_cloud_node2/points
    lidar2_extrinsic: [-0.55, 0.03, 0.05, 0.0, 0.707107, 0.707107, 0.0]
    lidar2_stamp: end
