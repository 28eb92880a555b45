"""Files that `save` writes and `load` reads."""
