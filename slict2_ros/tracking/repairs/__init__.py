"""Checking the calibration against the data. `kind.py` has the shape that each kind of repair takes."""
