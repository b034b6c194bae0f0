"""Seeded panels with known changes, from the papers that the methods come from."""
