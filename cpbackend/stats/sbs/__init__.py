"""The statistics of Sparsified Binary Segmentation: sequences, their CUSUMs and thresholds."""
