"""The intrinsic conditional autoregression on a graph."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

from jaxgmrf._checks import as_positive_scalar, float_type
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.domains.graph import Graph
from jaxgmrf.fields import laplacians
from jaxgmrf.fields.car import require_graph
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.linalg.variances import inverse_diagonal
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.facts import Determinant, Laplacian
from jaxgmrf.operators.structured import Factored
from jaxgmrf.operators.subspace import Intrinsic, NullSpace

#: Up to this many components, their indicators are quicker as a dense array.
_FEW_COMPONENTS = 4
_SCALING_DRAWS = 256


def icar(graph: Graph, precision: Any = 1.0, *, scaled: bool = False, mean: Any = 0.0) -> GMRF:
    """The field with precision `precision` × (D - W), summing to zero on each component.

    Islands are independent of the rest, and standard normal when `precision` is 1.

    Args:
        graph: a `Graph`.
        precision: the precision of the difference across an edge of weight 1.
        scaled: whether to multiply each component's precision by its `scaling_factors`, so that
            the variances have a geometric mean of 1 / `precision`.
        mean: one number, or one for each node.

    Returns:
        A constrained `GMRF` on the graph's nodes.

    Raises:
        ValueError: if `precision` is not positive.
        TypeError: if `graph` is not a `Graph`.
    """
    require_graph(graph)
    precision = as_positive_scalar(precision, "precision")
    return GMRF(Scaled(precision, structure(graph, bool(scaled), float_type(precision))), mean)


def scaling_factors(graph: Graph) -> np.ndarray:
    """For each of `graph.components`, the geometric mean of the unscaled ICAR's variances.

    An island's is 1. They are exact for maps of up to about 100,000 regions, and beyond that
    estimated from draws, to about 2%.

    Returns:
        A NumPy vector with an entry for each component. Index it by `graph.components` for nodes.

    Raises:
        TypeError: if `graph` is not a `Graph`.
    """
    require_graph(graph)
    return _scaling_factors(graph).copy()


@functools.lru_cache(maxsize=16)
def _scaling_factors(graph: Graph) -> np.ndarray:
    if (facts := laplacians.exact_facts(graph)) is not None:
        logs = np.log(facts.variances)
    else:
        with jax.core.eval_context():
            unscaled = structure(graph, False, float_type())
            found = inverse_diagonal(
                unscaled, jax.random.key(0), probes=_SCALING_DRAWS, method="iterative"
            )
        value, stderr = np.asarray(found.value, float), np.asarray(found.stderr, float)
        logs = np.log(value) + (stderr / value) ** 2 / 2  # the logarithm of a mean is biased
    return np.exp(np.bincount(graph.components, logs) / np.bincount(graph.components))


def node_scales(graph: Graph, scaled: bool) -> np.ndarray:
    """What multiplies each row of the Laplacian."""
    return _scaling_factors(graph)[graph.components] if scaled else np.ones(graph.size)


@pytree
class GraphLaplacian(Intrinsic):
    """D - W, perhaps scaled on each component, with 1 for an island."""

    graph: Graph = static()
    scaled: bool = static()

    def _determinant(self) -> Determinant:
        graph, name = self.graph, "the graph's determinant"
        basis, logs = laplacians.component_basis(graph), np.log(node_scales(graph, self.scaled))
        offset = float(logs.sum() - logs[laplacians.first_nodes(basis)].sum())
        if (facts := laplacians.exact_facts(graph)) is not None:
            return Determinant(jnp.asarray(offset + float(facts.logdet), self.dtype), name)
        mean_degrees = (basis**2).T @ laplacians.degrees(graph)
        offset += laplacians.totals(graph)[1] - float(np.log(mean_degrees).sum())
        spectrum = Laplacian(laplacians.normalised, graph)
        return Determinant(jnp.asarray(offset, self.dtype), name, (Partial(jnp.log),), (spectrum,))


@functools.lru_cache(maxsize=4)
def structure(graph: Graph, scaled: bool, dtype: np.dtype) -> GraphLaplacian:
    """The precision of the intrinsic field, for `precision=1`."""
    scales = node_scales(graph, scaled)
    heads, tails = laplacians.edge_ends(graph)
    islands = np.flatnonzero(np.diff(graph.adjacency.indptr) == 0)
    root = sp.hstack([heads - tails, sp.eye_array(graph.size, format="csc")[:, islands]])
    matrix = sp.diags_array(scales) @ laplacians.laplacian(graph)
    root = sp.diags_array(scales**0.5) @ root
    base = Factored(as_operator(matrix.astype(dtype)), as_operator(root.astype(dtype)))
    return GraphLaplacian(base, _component_sums(graph, dtype), graph, scaled)


def _component_sums(graph: Graph, dtype: np.dtype) -> NullSpace:
    basis = laplacians.component_basis(graph).astype(dtype)
    few = basis.shape[1] <= _FEW_COMPONENTS
    fixed = Dense(constant(basis.toarray())) if few else as_operator(basis)
    pivots, pins = laplacians.first_nodes(basis).astype(np.int32), np.zeros(graph.size, dtype)
    pins[pivots] = 1
    no_columns = np.zeros((graph.size, 0), dtype)
    return NullSpace(fixed, constant(pivots), constant(no_columns), constant(pins))
