"""jaxpop beside its peers: `python -m benchmarks`."""
