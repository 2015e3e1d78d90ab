"""The sampler of the latent renewal model."""
