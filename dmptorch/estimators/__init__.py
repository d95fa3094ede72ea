"""One file a method, and `fit`."""
