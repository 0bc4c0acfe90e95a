/**:
  ros__parameters:
    config_version: 1
    imu_topic: /ouster/imu
    accel_unit: m/s^2
    lidar_topic: /ouster/points
    lidar_extrinsic: [-0.006253, 0.011775, 0.028535, 0.0, 0.0, 1.0, 0.0]
