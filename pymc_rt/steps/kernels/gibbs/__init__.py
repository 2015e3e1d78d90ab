"""The scale-mixture Gibbs sampler of the renewal model."""
