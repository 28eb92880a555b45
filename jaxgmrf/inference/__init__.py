"""Models of data, and estimation of their parameters."""
