# A Livox Tele-15 with its own IMU.
# Leave the extrinsic in the driver's own config at zero: it moves the points, but not the IMU.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /livox/imu
    accel_unit: g
    lidar_topic: /livox/lidar
    lidar_extrinsic: [0.0847, 0.0425, 0.0353, 0.0, 0.0, 0.0, 1.0]
