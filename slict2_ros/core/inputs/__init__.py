"""What the estimator is given: its settings, a first guess, and bundles."""
