"""Polygons: reading them, meshing them, and laying them over the cells of a domain."""
