"""Whole posteriors by nested Laplace approximations."""
