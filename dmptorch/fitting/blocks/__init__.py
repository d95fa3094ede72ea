"""What a fit learns: plain values, weights with their random effects, and the chances of trials that they give."""
