"""One file for each method: validate, compose, return a `Segmentation`."""
