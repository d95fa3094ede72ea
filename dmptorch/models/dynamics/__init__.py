"""One file a spreading process."""
