"""From a fit to the days after it."""
