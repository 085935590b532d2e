"""The estimator and the sampler that a device offers."""
