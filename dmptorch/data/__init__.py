"""Graphs, cascades and what was seen of them. Nothing here parses a file."""
