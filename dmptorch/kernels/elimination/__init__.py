"""Exact sums over the unknown times of small groups: an order, a circuit that follows it, and its evaluation."""
