"""Arithmetic that runs in NumPy or JAX, and the functions of BUGS on it."""
