"""The models that users write."""
