# A Unitree L1 with its own IMU.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /unilidar/imu
    lidar_topic: /unilidar/cloud
    lidar_extrinsic: [0.007698, 0.014655, -0.00667, 0.0, 0.0, 0.0, 1.0]
