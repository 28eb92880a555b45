"""What `fit` and `infer` return, and what is asked of it afterwards."""
