"""Kernels for processes in which a node reacts to its neighbours together, and not to each one alone."""
