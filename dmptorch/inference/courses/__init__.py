"""Inference over whole courses, for nodes that recover, tests, reports and a calendar of contacts."""
