"""The priors, and one file a model, each opening with its equations."""
