# NTU VIRAL: the VN100 and the horizontal OS1-16.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /imu/imu
    lidar_topic: /os1_cloud_node1/points
    lidar_extrinsic: [-0.05, 0.0, 0.055, 0.0, 0.0, 0.0, 1.0]
    lidar_stamp: end
