# A Hesai JT16 with its own IMU. The IMU's units differ between driver versions, and are found from the data.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /lidar_imu
    lidar_topic: /lidar_points
    lidar_extrinsic: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]
