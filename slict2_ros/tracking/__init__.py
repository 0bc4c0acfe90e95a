"""Keeping the estimator on track: starting it, noticing a loss, recovering, and repairing the calibration."""
