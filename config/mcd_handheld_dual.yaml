# MCD's hand-held rig (kth_ and tuhh_ sequences): the VN200, the Ouster and the Livox Mid-70.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /vn200/imu
    lidar_topic: /os_cloud_node/points
    lidar_extrinsic: [-0.048945, -0.031269, -0.017555, 0.99988055, -0.00563136, -0.00339643, 0.01398704]
    lidar_stamp: end
    min_range_m: 1.0
    lidar2_topic: /livox/lidar
    lidar2_extrinsic: [0.02, 0.0, 0.037, 1.0, 0.0, 0.0, 0.0]
