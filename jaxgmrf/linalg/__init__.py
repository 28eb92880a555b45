"""The public verbs, with their derivative rules and their choice of method."""
