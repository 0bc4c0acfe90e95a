# A Livox Horizon with its own IMU.
# Leave the extrinsic in the driver's own config at zero: it moves the points, but not the IMU.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /livox/imu
    accel_unit: g
    lidar_topic: /livox/lidar
    lidar_extrinsic: [0.05512, 0.02226, -0.0297, 0.0, 0.0, 0.0, 1.0]
