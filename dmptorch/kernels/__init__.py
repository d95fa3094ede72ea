"""Numerical cores: PyG scatter ops, and fused CPU kernels with their autograd wrappers."""
