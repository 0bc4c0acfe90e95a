/**:
  ros__parameters:
    config_version: 2
    imu_topic: /imu/data
    lidar_extrinsic: [0.1, 0.0, 0.25, 0.0, 0.0, 0.0, 1.0]
    min_range_m: 1.5
    estimate_extrinsic: true
