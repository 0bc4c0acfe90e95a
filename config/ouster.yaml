# An Ouster with its own IMU. The extrinsic comes from the driver's /tf_static.
/**:
  ros__parameters:
    config_version: 2
    imu_topic: /ouster/imu
    lidar_topic: /ouster/points
