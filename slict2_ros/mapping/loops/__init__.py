"""Loop closure: local maps, the loops among them, and the pose graph that corrects the odometry's drift."""
