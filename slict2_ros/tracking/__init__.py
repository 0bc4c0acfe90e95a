"""Keeping the estimator on track: starting it, checking the rig against the data, and recovering."""
