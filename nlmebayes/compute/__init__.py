"""Running JAX functions on batches: compiled once, kept on disk, and spread over the cores."""
