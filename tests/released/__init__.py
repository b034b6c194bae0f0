"""What each release promised, as recorded from its own code by `record`."""
