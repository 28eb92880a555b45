"""Iterations on a bare matvec, for a batch of columns at a time."""
