"""What a matrix is: its product with vectors, and whatever else it knows about itself."""
