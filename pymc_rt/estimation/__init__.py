"""`estimate`: the methods, sampling to convergence, the result, forecasts and the saved format."""
