"""From a formula and a table to a model, and from its results back to tables."""
