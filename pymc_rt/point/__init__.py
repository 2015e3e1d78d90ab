"""Point estimates of R, which need no sampling."""
