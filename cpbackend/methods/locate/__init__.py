"""`locate`: one change, by the weighted CUSUM of `stats.cusum`."""
