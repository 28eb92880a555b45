"""Where a field lives: geometry and projectors. Host code."""
