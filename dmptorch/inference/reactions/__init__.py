"""Engines for processes in which a node reacts to its neighbours together: thresholds and stifling."""
