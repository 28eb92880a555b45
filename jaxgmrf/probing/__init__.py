"""Colourings and probe vectors."""
