# The paper's settings. Lay this over a rig's preset.
/**:
  ros__parameters:
    config_version: 2
    spline_order: 4
    knot_length_s: 0.01
    window_size: 3
    max_iterations: 3
    convergence_m: 0.0
    reassociated_clouds: 2
    points_per_scan: 2667  # 8,000 lidar factors in the window
    estimate_extrinsic: false
