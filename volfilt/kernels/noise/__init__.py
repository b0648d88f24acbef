"""The loops of the noise estimator: statistics of blocks, matrix products, and the map of σ."""
