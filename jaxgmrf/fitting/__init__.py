"""Maximum marginal likelihood and MAP estimation."""
