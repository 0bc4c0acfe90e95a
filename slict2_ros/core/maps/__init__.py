"""The two maps that points are associated with: multi-scale surfels, and k nearest points."""
