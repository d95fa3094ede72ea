"""Numba accelerators, on raw arrays. `inference` holds the plain torch code that they must equal."""
