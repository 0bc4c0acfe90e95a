"""Scoring trajectories, and the two data sets of the paper."""
