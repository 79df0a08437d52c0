"""A prior given beside a log-likelihood, as the map from the sampler's coordinates to the parameters."""
