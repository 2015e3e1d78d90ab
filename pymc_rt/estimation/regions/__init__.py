"""Many places: their tasks, their joint fit, and their result."""
