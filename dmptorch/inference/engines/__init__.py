"""Ways to compute a posterior: counts, elimination, belief propagation and Gibbs sampling."""
