"""The proximal Langevin samplers."""
