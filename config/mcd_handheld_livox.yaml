# MCD's hand-held rig (kth_ and tuhh_ sequences): the VN200 and the Livox Mid-70.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /vn200/imu
    lidar_topic: /livox/lidar
    lidar_extrinsic: [0.02, 0.0, 0.037, 1.0, 0.0, 0.0, 0.0]
