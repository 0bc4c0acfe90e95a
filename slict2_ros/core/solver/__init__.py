"""The normal equations: their storage, their solution, and marginalisation."""
