# MCD's ATV (ntu_ sequences): the VN100 and the Livox Mid-70.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /vn100/imu
    lidar_topic: /livox/lidar
    lidar_extrinsic: [-0.010515, -0.008990, 0.037356, 0.99996321, -0.00009924, -0.00842166, -0.00162395]
    min_range_m: 1.0
