"""One engine for each array library, which `dispatch` finds from an array."""
