"""Arrays in, estimates out. `Odometry`, the commands and the node all run this."""
