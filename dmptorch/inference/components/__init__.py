"""Inference for any process in whole steps, on the groups of nodes whose unknown paths depend on each other."""
