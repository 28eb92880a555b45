"""Approximate inverses. Each is an operator."""
