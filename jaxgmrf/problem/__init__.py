"""A model bound to its data, and the solver that answers questions about it."""
