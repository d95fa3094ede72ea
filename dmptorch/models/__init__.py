"""Spreading processes and their couplings."""
