"""The step for the latent model."""
