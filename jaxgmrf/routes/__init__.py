"""The ways to answer questions about a positive definite matrix, and the choice between them."""
