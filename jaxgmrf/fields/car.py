"""The proper conditional autoregressions on a graph."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.tree_util import Partial

from jaxgmrf._checks import as_positive_scalar, as_scalar, float_type, require_that
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.domains.graph import Graph
from jaxgmrf.fields import laplacians
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.operators.algebra import Scaled, SideBySide, Sum
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import Determinant, Laplacian
from jaxgmrf.operators.structured import Structured


def car(graph: Graph, rho: Any, precision: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """The field with precision `precision` × (D - rho W), for weights W and degrees D.

    An island's degree counts as 1. The first density on a graph studies its spectrum; later ones
    cost about one matvec, for any parameters.

    Args:
        graph: a `Graph`.
        rho: the strength of the dependence, strictly between -1 and 1.
        precision: the conditional precision of a node with one neighbour.
        mean: one number, or one for each node.

    Returns:
        A `GMRF` on the graph's nodes.

    Raises:
        ValueError: if `rho` is outside (-1, 1), or `precision` is not positive.
        TypeError: if `graph` is not a `Graph`.
    """
    require_graph(graph)
    rho, precision = as_scalar(rho, "rho"), as_positive_scalar(precision, "precision")
    rho = require_that(
        lambda value: abs(value) < 1,
        rho,
        "rho must lie strictly between -1 and 1, but is {}. With rho = 1 the precision is "
        "singular: use jg.icar for that field.",
    )
    parts = _parts(graph, float_type(rho, precision))
    return GMRF(Scaled(precision, dataclasses.replace(parts, rho=rho)), mean)


def leroux(graph: Graph, rho: Any, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """The field with precision (rho (D - W) + (1 - rho) I) / sigma², for weights W and degrees D.

    Args:
        graph: a `Graph`.
        rho: from 0, for independent regions, up to but not including 1, which is `icar`.
        sigma: the standard deviation when `rho` is 0.
        mean: one number, or one for each node.

    Returns:
        A `GMRF` on the graph's nodes.

    Raises:
        ValueError: if `rho` is outside [0, 1), or `sigma` is not positive.
        TypeError: if `graph` is not a `Graph`.

    Examples:
        >>> pair = jg.Graph.from_edges([(0, 1)])
        >>> print(jg.leroux(pair, rho=0.5).variances().round(3))
        [1.333 1.333]
    """
    require_graph(graph)
    rho, scale = as_scalar(rho, "rho"), as_positive_scalar(sigma, "sigma") ** -2
    rho = require_that(
        lambda value: (value >= 0) & (value < 1),
        rho,
        "rho must be at least 0 and below 1, but is {}. With rho = 1 the precision is singular: "
        "use jg.icar for that field.",
    )
    parts = _parts(graph, float_type(rho, scale), Leroux)
    return GMRF(Scaled(scale, dataclasses.replace(parts, rho=rho)), mean)


def require_graph(graph: Any) -> None:
    """Refuse anything but a `Graph`."""
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a jg.Graph, but is a {type(graph).__name__}. Make one once, outside "
            "the model, with jg.Graph(adjacency), jg.Graph.from_edges or jg.read_graph."
        )


@pytree
class Autoregression(Structured):
    """D - ρW."""

    rho: Array
    degrees: Array
    #: The degrees, with zero for an island.
    linked: Array
    adjacency: Operator
    heads: Operator
    tails: Operator
    graph: Graph = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.adjacency.shape

    def _entries(self) -> Array:
        """Those on the diagonal."""
        return self.degrees

    def _plain(self) -> Operator:
        return Sum((Diagonal(self._entries(), self.graph.size), Scaled(-self.rho, self.adjacency)))

    def _root(self) -> Operator:
        strength = jnp.abs(self.rho)
        own = Diagonal(jnp.sqrt(self._entries() - strength * self.linked), self.graph.size)
        edges = Sum((self.heads, Scaled(-jnp.sign(self.rho), self.tails)))
        return SideBySide((own, Scaled(jnp.sqrt(strength), edges)))

    def _determinant(self) -> Determinant:
        components, log_degrees = laplacians.totals(self.graph)
        return Determinant(
            components * jnp.log1p(-self.rho) + log_degrees,
            functions=(Partial(_log_eigenvalues, self.rho),),
            laplacians=(Laplacian(laplacians.normalised, self.graph),),
        )


def _log_eigenvalues(rho: Array, normalised: Array) -> Array:
    return jnp.log1p(rho * (normalised - 1))


@pytree
class Leroux(Autoregression):
    """ρ(D - W) + (1 - ρ)I."""

    def _entries(self) -> Array:
        return self.rho * self.linked + (1 - self.rho)

    def _determinant(self) -> Determinant:
        # Each component has the eigenvalue 1 - ρ. An island's 1 in the Laplacian adds nothing.
        return Determinant(
            (int(self.graph.components.max()) + 1) * jnp.log1p(-self.rho),
            functions=(Partial(_log_eigenvalues, self.rho),),
            laplacians=(Laplacian(_unnormalised, self.graph),),
        )


def _unnormalised(graph: Graph) -> tuple[sp.csr_array, sp.csr_array]:
    return laplacians.laplacian(graph), laplacians.component_basis(graph)


@functools.lru_cache(maxsize=4)
def _parts(graph: Graph, dtype: np.dtype, kind: type = Autoregression) -> Autoregression:
    vectors = (np.zeros(()), laplacians.degrees(graph), graph.adjacency.sum(axis=1))
    matrices = (graph.adjacency, *laplacians.edge_ends(graph))
    parts: list[Any] = [constant(vector.astype(dtype)) for vector in vectors]
    parts += [as_operator(matrix.astype(dtype)) for matrix in matrices]
    return kind(*parts, graph=graph)
