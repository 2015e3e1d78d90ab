"""Numba on plain arrays. Imports no PyMC."""
