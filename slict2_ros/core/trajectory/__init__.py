"""What is estimated: the B-spline, the global states beside it, and their covariance."""
