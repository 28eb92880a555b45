"""The distribution of each observation, given its linear predictor."""
