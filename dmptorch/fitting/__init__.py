"""Learning parameters from cascades: `fit`, its methods, priors, error bars and the result."""
