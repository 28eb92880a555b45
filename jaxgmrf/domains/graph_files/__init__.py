"""Readers of adjacency files. Each format gives a `Listing`, which `read` makes a graph."""
