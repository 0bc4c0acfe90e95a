"""What the compiled kernels are built with: numba's options, its threads, and SO(3)."""
