"""The estimator. It knows arrays and seconds, and neither ROS nor files."""
