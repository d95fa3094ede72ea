"""Kernels that infer whole courses: when a node activates, becomes infectious and recovers."""
