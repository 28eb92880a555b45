"""Designs whose rows each pick one node, or lean on one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf.operators.algebra import Product, SideBySide
from jaxgmrf.operators.base import Operator, is_floating
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.sparse import Sparse, take
from jaxgmrf.operators.stencil import Stencil


def picking(nodes: np.ndarray, size: int) -> Operator:
    """The design that picks these nodes."""
    entries = np.ones(len(nodes), np.float32), nodes, np.arange(len(nodes) + 1)
    return with_precision_of([], sp.csr_array(entries, (len(nodes), size)))


def with_precision_of(sources: Sequence[Operator], matrix: sp.csr_array) -> Operator:
    """A design in their dtype. Zeros and ones can, like Python's numbers, take any they meet."""
    leaves = list(filter(is_floating, jax.tree.leaves(sources)))
    if not (all(jax.typeof(leaf).weak_type for leaf in leaves) and (matrix.data == 1).all()):
        return as_operator(matrix.astype(jnp.result_type(*leaves)))
    design = as_operator(matrix)
    if isinstance(design, Stencil):  # Its transpose would give the entries a dtype.
        design = Sparse.of(matrix, matrix.data, symmetric=False)

    def weaken(leaf: Array) -> Array:
        return jnp.where(np.asarray(leaf) != 0, 1.0, 0.0) if is_floating(leaf) else leaf

    with jax.ensure_compile_time_eval():
        return jax.tree.map(weaken, design)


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
