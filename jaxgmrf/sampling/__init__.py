"""Exact Markov chains for the field, at fixed parameters."""
