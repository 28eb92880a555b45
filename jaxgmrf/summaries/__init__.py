"""Predictions, scores and printed tables."""
