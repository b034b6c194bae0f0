"""Files to labelled panels, and results to files."""
