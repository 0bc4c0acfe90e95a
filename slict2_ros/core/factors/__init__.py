"""The residuals and Jacobians, each summed into blocks for the solver."""
