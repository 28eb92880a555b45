"""Data, designs and covariates as users hold them, and their checks."""
