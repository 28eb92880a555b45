"""The public verbs, and the random estimates that they make where no route is exact."""
