"""The quadratic program. NumPy, OSQP and Numba only."""
