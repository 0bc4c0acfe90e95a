"""Bags in; trajectories, maps and reports out."""
