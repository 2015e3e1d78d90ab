"""The sampler of any model that is a table of linear, renewal and observation terms."""
