"""Data that are not Gaussian: likelihoods, the Laplace approximation, and exact sampling."""
