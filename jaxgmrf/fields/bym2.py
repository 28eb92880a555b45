"""The BYM2 model of Riebler, Sørbye, Simpson and Rue (2016): structured and independent effects."""

from typing import Any

import jax.numpy as jnp
import scipy.sparse as sp
from jax import Array
from jax.tree_util import Partial

from jaxgmrf._checks import as_positive_scalar, as_scalar, float_type, nan_unless, require_that
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import is_traced, pytree
from jaxgmrf.domains.graph import Graph
from jaxgmrf.fields import laplacians
from jaxgmrf.fields.car import require_graph
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.icar import GraphLaplacian, icar, node_scales, structure
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.linalg.covariance import Inverse
from jaxgmrf.operators.algebra import Scaled, SideBySide, Sum
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import Determinant, HiddenField, Laplacian
from jaxgmrf.operators.structured import Approximated
from jaxgmrf.operators.subspace import Restricted
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.request import Question

#: Up to this size a dense factorisation for each product beats an iteration.
_FACTORISED_SIZE = 150


def bym2(graph: Graph, rho: Any, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """The field sigma (√rho u + √(1 - rho) v): u is a scaled `icar`, and v is white noise.

    Args:
        graph: a `Graph`.
        rho: the share of the variance that is spatial, from 0 to 1. If traced, it must be below 1.
        sigma: the typical standard deviation.
        mean: one number, or one for each node.

    Returns:
        A `GMRF` for the sum alone, with one value for each node.

    Raises:
        ValueError: if `rho` is outside [0, 1], or `sigma` is not positive.
        TypeError: if `graph` is not a `Graph`.

    Examples:
        >>> pair = jg.Graph.from_edges([(0, 1)])
        >>> field = jg.bym2(pair, rho=0.5, sigma=2.0)
        >>> print(field.variances().round(3))  # sigma², whatever rho
        [4. 4.]
    """
    require_graph(graph)
    rho, sigma = as_scalar(rho, "rho"), as_positive_scalar(sigma, "sigma")
    if not is_traced(rho) and float(rho) == 1:
        return icar(graph, sigma**-2, scaled=True, mean=mean)
    rho = require_that(
        lambda value: (value >= 0) & (value < 1),
        rho,
        "rho is a share of the variance, so it must lie between 0 and 1, but is {}.",
    )
    return GMRF(
        Scaled(sigma**-2, Mixture(rho, structure(graph, True, float_type(rho, sigma)))), mean
    )


@pytree
class Mixture(Approximated):
    """The inverse of ρR⁺ + (1 - ρ)I.

    Outside R's null space that is (ρI + (1 - ρ)R)⁻¹R, so each product is an easy solve.
    """

    rho: Array
    structure: GraphLaplacian

    @property
    def shape(self) -> tuple[int, int]:
        return self.structure.shape

    def _apply(self, columns: Array) -> Array:
        size, null = self.shape[0], self.structure.null
        terms = Diagonal(self.rho, size), Scaled(1 - self.rho, self.structure._plain())
        blend = Restricted(Sum(terms), null)
        route = Small(blend) if size <= _FACTORISED_SIZE else Iterative(blend, kind="jacobi")
        image = self.structure._apply(columns).astype(jnp.result_type(columns, self.dtype))
        tolerance = residual_tolerance(image.dtype, size)
        tolerance = tolerance._replace(relative=tolerance.relative / 10)
        solved = route.ready(Question.SOLVE).solve(image, tolerance)
        return nan_unless(solved.status == 0, solved.x) + null.fixed_part(columns) / (1 - self.rho)

    def _plain(self) -> Operator:
        # Right for the roughest modes, and where ρ is near 1 for all but the constant ones.
        size = self.shape[0]
        rough = self.structure._plain()._diagonal()
        assert rough is not None
        weight = self.rho / (self.rho + (1 - self.rho) * rough.mean()) ** 2
        level = (1 - self.rho) * (rough.mean() / (self.rho + (1 - self.rho) * rough.mean())) ** 2
        return Sum((Scaled(weight, self.structure._plain()), Diagonal(level, size)))

    def _inverse_root(self) -> Operator:
        spatial = Inverse(self.structure) @ self.structure._root()
        white = Diagonal(jnp.sqrt(1 - self.rho), self.shape[0])
        return SideBySide((white, Scaled(jnp.sqrt(self.rho), spatial)))

    def _hidden_field(self) -> HiddenField:
        # The offset is lost in rounding, but keeps the root's derivative finite at zero.
        offset = float(jnp.finfo(self.dtype).eps) ** 2
        parts = precomputed(lambda x: (xp.sqrt(x + offset), 1 - x), self.rho, dtype=self.dtype)
        return HiddenField(self.structure, *parts)

    def _determinant(self) -> Determinant:
        own = self.structure._determinant()
        return Determinant(
            own.constant - self.structure.null.dimension * jnp.log1p(-self.rho),
            functions=(*own.functions, Partial(_log_gain, self.rho)),
            laplacians=(*own.laplacians, Laplacian(_scaled_laplacian, self.structure.graph)),
        )


def _log_gain(rho: Array, eigenvalues: Array) -> Array:
    return -jnp.log(rho + (1 - rho) * eigenvalues)


def _scaled_laplacian(graph: Graph) -> tuple[sp.csr_array, sp.csr_array]:
    matrix = sp.diags_array(node_scales(graph, True)) @ laplacians.laplacian(graph)
    return sp.csr_array(matrix), laplacians.component_basis(graph)
