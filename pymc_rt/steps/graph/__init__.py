"""Reads a PyMC model: its terms, the forms that a kernel knows, and the numbers behind them."""
