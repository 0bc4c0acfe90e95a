"""A stand-in for the one function of sensor_msgs_py that slict2_ros uses, since no wheel has it."""
