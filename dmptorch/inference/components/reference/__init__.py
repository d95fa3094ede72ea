"""The exact engine and belief propagation in plain torch: references for the kernels, and the path for any device."""
