"""Real powers and the logarithm of a matrix, by shifted solves and polynomials."""
