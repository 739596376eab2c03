"""JAX plumbing that knows nothing of filtering: tracing, pytrees, sharding and resources."""
