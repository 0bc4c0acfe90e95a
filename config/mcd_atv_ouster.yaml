# MCD's ATV (ntu_ sequences): the VN100 and the Ouster.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /vn100/imu
    lidar_topic: /os_cloud_node/points
    lidar_extrinsic: [-0.060649, -0.012838, -0.020493, 0.99997098, 0.00176624, -0.00543625, -0.00503651]
    lidar_stamp: end
    min_range_m: 1.0
