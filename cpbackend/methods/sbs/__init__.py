"""Sparsified Binary Segmentation (Cho and Fryzlewicz 2015).

``sbs``                          the public functions
``splitting``                    splitting, pruning, and merging scales
``thresholds``, ``null``         the thresholds, and the law of the CUSUM behind them
``sparsified``                   the thresholded, aggregated CUSUM
``sequences``, ``periodograms``  what it is taken of
"""
