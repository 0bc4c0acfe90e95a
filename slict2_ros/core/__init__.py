"""The SLICT2 paper: bundles in, poses out. Start at `Estimator.step`. It imports neither ROS nor file formats."""
