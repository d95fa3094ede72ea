"""The stages of `em`: Newton steps, other starts, stochastic approximation, and chains over the posterior."""
