/**:
  ros__parameters:
    config_version: 1
    imu_topic: ''  # one of: there is none
    lidar_topic: /sensing/lidar/front/velodyne_points  # one of: /sensing/lidar/front/velodyne_points
    lidar_extrinsic: auto  # x y z qx qy qz qw of the lidar in the IMU's frame, as a list; slict2 calibrate finds it
