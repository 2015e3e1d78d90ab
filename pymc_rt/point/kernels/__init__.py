"""The solvers for the posterior mode."""
