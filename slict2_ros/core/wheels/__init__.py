"""Wheel odometry: what is learnt of the wheels, and when they are believed."""
