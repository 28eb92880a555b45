"""For measuring the matrix-free methods where there is no `method` to pass."""

from jaxgmrf.routes import costs


def never_factorise() -> None:
    """Make "auto" use structure and then iterate. Call it first: a trace remembers its route."""
    costs.LONGEST_FACTORISATION = 0
