"""All that owns the transform from map to odom. It is given keyframes, and never holds up a pose."""
