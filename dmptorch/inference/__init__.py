"""Likelihoods and posteriors of cascades, for fixed couplings."""
