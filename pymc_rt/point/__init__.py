"""Point estimates of R."""
