"""Kernels for a steady hazard: each edge has one chance, the same in every step, as in SI."""
