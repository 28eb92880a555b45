"""Designs whose rows each pick one node, or lean on one."""

import jax.numpy as jnp
from jax import Array

from jaxgmrf.operators.algebra import Product, SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.sparse import Sparse, take


def picks_nodes(design: Operator | None) -> bool:
    """Whether each row has a single entry. No design stands for the identity."""
    if isinstance(design, Product):
        return all(map(picks_nodes, design.factors))
    if isinstance(design, Sparse) and not design._is_symmetric():
        return all(bucket.unrolled and len(bucket.indices) == 1 for bucket in design.rows.buckets)
    return design is None or isinstance(design, Diagonal)


def picked_variances(design: Operator | None, variances: Array) -> Array:
    """diag(A C Aᵀ) from diag(C), for a design that `picks_nodes`."""
    if isinstance(design, Product):
        for factor in reversed(design.factors):
            variances = picked_variances(factor, variances)
    if isinstance(design, Sparse):
        nodes, entries = design.largest_entries()
        return entries**2 * take(variances, nodes)
    return design.entries**2 * variances if isinstance(design, Diagonal) else variances


def leading_entries(design: Operator | None) -> tuple[Array | None, Array | float] | None:
    """For each row, a node with a large entry, and that entry. No nodes stands for the diagonal."""
    if design is None or isinstance(design, Diagonal):
        return None, 1.0 if design is None else design.entries
    if isinstance(design, Sparse):
        return design.largest_entries()
    if not isinstance(design, SideBySide):
        return None
    sizes = [block.shape[1] for block in design.blocks]
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        if found := leading_entries(design.blocks[index]):
            nodes = jnp.arange(sizes[index]) if found[0] is None else found[0]
            return nodes + sum(sizes[:index]), found[1]
    return None
