"""Statistics of a panel: CUSUMs, the Gram summary, covariance, weights and noise."""
