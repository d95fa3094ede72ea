"""Couplings and background rates from covariates."""
