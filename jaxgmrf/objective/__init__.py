"""The log marginal likelihood as a function of the parameters."""
