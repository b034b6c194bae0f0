"""Optimisers. They take checked arrays and know nothing of labels or results."""
