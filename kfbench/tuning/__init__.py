"""Learning parameters from the data, by maximum likelihood or by EM."""
