"""Sparse Cholesky factors and their selected inverses, as batched dense algebra."""
