/**:
  ros__parameters:
    config_version: 1
    imu_topic: /os1_cloud_node/imu  # one of: /os1_cloud_node/imu
    lidar_topic: /os1_cloud_node/points  # one of: /os1_cloud_node/points
    lidar_extrinsic: auto  # x y z qx qy qz qw of the lidar in the IMU's frame, as a list; slict2 calibrate finds it
