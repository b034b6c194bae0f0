"""Panels that are not in memory: files, stores, iterators and Dask arrays."""
