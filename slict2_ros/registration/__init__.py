"""Aligning points with a fixed map, and finding where in it they lie. Recovery and mapping both use it."""
