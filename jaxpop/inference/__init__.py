"""Bayesian fits through a model's own step function. The entry point is `jaxpop.fit`."""
