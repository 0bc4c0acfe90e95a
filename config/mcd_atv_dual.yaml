# MCD's ATV (ntu_ sequences): the VN100, the Ouster and the Livox Mid-70.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /vn100/imu
    lidar_topic: /os_cloud_node/points
    lidar_extrinsic: [-0.060649, -0.012838, -0.020493, 0.99997098, 0.00176624, -0.00543625, -0.00503651]
    lidar_stamp: end
    min_range_m: 1.0
    lidar2_topic: /livox/lidar
    lidar2_extrinsic: [-0.010515, -0.008990, 0.037356, 0.99996321, -0.00009924, -0.00842166, -0.00162395]
