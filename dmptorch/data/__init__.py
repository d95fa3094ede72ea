"""Graphs, cascades, their statistics and how they are observed."""
