# What Nav2 needs in order to run on this node. nav2.launch.py lays it over Nav2's own parameters, or over yours.
# A key with no value is removed.

bt_navigator:
  ros__parameters:
    odom_topic: /slict2/odometry

controller_server:
  ros__parameters:
    odom_topic: /slict2/odometry

local_costmap:
  local_costmap:
    ros__parameters:
      # The grid is in this one too, since only it knows of drops.
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer: &static_layer
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /slict2/grid
        map_subscribe_transient_local: true
      obstacle_layer: &obstacle_layer
        plugin: nav2_costmap_2d::ObstacleLayer
        # These heights are in the costmap's frame, where the floor may be at any. The node has chosen by height already.
        min_obstacle_height: -10000.0
        max_obstacle_height: 10000.0
        observation_sources: obstacles rays
        scan:
        obstacles:
          topic: /slict2/obstacles
          data_type: PointCloud2
          marking: true
          clearing: false
          obstacle_max_range: 3.0
          min_obstacle_height: -10000.0
          max_obstacle_height: 10000.0
        rays:
          topic: /slict2/scan_local
          data_type: PointCloud2
          marking: false
          clearing: true
          raytrace_max_range: 3.5
          min_obstacle_height: -10000.0
          max_obstacle_height: 10000.0
      voxel_layer:
      # Kilted's own file leaves these for its bring-up to fill in.
      filters:
      keepout_filter:

global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, obstacle_layer, inflation_layer]
      track_unknown_space: true
      static_layer: *static_layer
      obstacle_layer: *obstacle_layer
      filters:
      keepout_filter:
      speed_filter:

planner_server:
  ros__parameters:
    GridBased:
      allow_unknown: false  # Beyond the edge of a drop, the grid is unknown.

collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    observation_sources: [obstacles]
    scan:
    obstacles:
      type: pointcloud
      topic: /slict2/obstacles
      min_height: -10.0
      max_height: 10.0
