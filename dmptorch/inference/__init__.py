"""Likelihoods and posteriors of cascades under fixed dynamics. Nothing here knows a model class or a rank."""
