"""The one place where a preconditioner is chosen."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgmrf._checks import nan_unless
from jaxgmrf._pytree import knows
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, Kronecker, Scaled, add, terms_of
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.elementary import Diagonal, identity
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Spectral, combine_spectra
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import Completed, Restricted, uncompleted
from jaxgmrf.preconditioners.algebraic import algebraic_multigrid, plan_for
from jaxgmrf.preconditioners.cholesky import CholeskyInverse, cholesky
from jaxgmrf.preconditioners.geometric import geometric_multigrid
from jaxgmrf.preconditioners.hierarchy import Coarsening
from jaxgmrf.probing.recovery import completed, definite_sign, find_diagonal, typical_eigenvalue

NAMES = ("cholesky", "multigrid", "amg", "spectral", "jacobi", "none")

#: Coarse stencils fill a box, whose size is exponential in the number of axes.
_MAX_MULTIGRID_AXES = 3


def choose(operator: Operator, allow_dense: bool = True) -> str:
    """Name the best preconditioner that the operator's structure allows."""
    if allow_dense and operator.shape[0] <= DENSE_LIMIT:
        return "cholesky"
    operator = uncompleted(operator)
    restricted, dtype = operator._null_space() is not None, operator.dtype
    operator = _outline(operator)
    if restricted and knows(_direct_inverse, operator):
        return "unconstrained"
    if isinstance(operator, Kronecker) and operator.has_square_factors:
        return "kronecker"
    if (pattern := _stencil_of(operator)) is not None and not _is_easy(pattern):
        others = [term for term in terms_of(operator) if not _fits(term, pattern)]
        if all(map(_is_gram, others)):  # data terms, which lump well
            return "multigrid"
    if (plan := plan_for(operator)) is not None and plan.pays():
        others = [t for t, kept in zip(terms_of(operator), plan.kept, strict=True) if not kept]
        if all(map(_is_gram, others)) and plan.coarsenings(dtype):
            return "amg"
    if knows(spectral_part, operator):
        return "spectral"
    return "jacobi" if knows(find_diagonal, operator) else "none"


def build(operator: Operator, name: str) -> Operator:
    """The named approximate inverse. It steers the iteration only, and has no derivative."""
    operator, coarsenings = uncompleted(operator), None
    if name == "amg":
        plan = plan_for(_outline(operator))
        coarsenings = None if plan is None else plan.coarsenings(operator.dtype)
        if coarsenings is None:
            raise ValueError(
                "Algebraic multigrid needs a large sparse matrix with fixed entries that is like a "
                'Laplacian or its square, and has no long shortcuts. Use preconditioner="auto".'
            )
    return _build(operator, coarsenings, name)


@functools.partial(jax.jit, static_argnames="name")
def _build(operator: Operator, coarsenings: tuple[Coarsening, ...] | None, name: str) -> Operator:
    operator = jax.lax.stop_gradient(operator)
    whole = completed(operator)
    if name == "cholesky":
        return CholeskyInverse(cholesky(whole._dense()))
    if name == "none":
        return identity(operator.shape[0])
    definite = _definite(operator)
    inverse = _BUILDERS[name](definite) if coarsenings is None else _amg(definite, coarsenings)
    if isinstance(whole, Completed):
        return Completed(Restricted(inverse, whole.null), whole.null, 1 / whole.level)
    return inverse


def _definite(operator: Operator) -> Operator:
    """The plain form. If it is singular, a few nodes are pinned, which is a change of low rank."""
    null, matrix = operator._null_space(), plain(operator)
    if null is None or null.pins is None:
        return matrix
    entries = find_diagonal(matrix)
    entries = typical_eigenvalue(matrix) if entries is None else entries
    return add(matrix, Diagonal(null.pins * jnp.where(entries > 0, entries, 1), len(null.pins)))


def _outline(operator: Operator) -> Operator:
    """The structure of `_definite(operator)`, with no work done on its arrays."""
    return jax.eval_shape(_definite, operator)


def _direct_inverse(operator: Operator) -> Operator | None:
    spectrum = operator._spectrum()
    return operator._inverse() if spectrum is None else spectrum.map(jnp.reciprocal)


def _kronecker(operator: Kronecker) -> Operator:
    # Two negative definite factors make a positive definite product.
    outer, inner = (definite_sign(part) * part for part in (operator.outer, operator.inner))
    return Kronecker(build(outer, choose(outer)), build(inner, choose(inner)))


def _amg(operator: Operator, coarsenings: tuple[Coarsening, ...]) -> Operator:
    plan = plan_for(operator)
    assert plan is not None
    terms = zip(terms_of(operator), plan.kept, strict=True)
    return algebraic_multigrid(add(*(t if kept else _lumped(t) for t, kept in terms)), coarsenings)


def _multigrid(operator: Operator) -> Operator:
    pattern = _stencil_of(operator)
    if pattern is None:
        raise ValueError(
            "Multigrid needs an operator with a stencil on a grid of one to three axes. Build it "
            'with jg.matern or jg.stencil, give from_function a pattern, or use "amg".'
        )
    local = [term if _fits(term, pattern) else _lumped(term) for term in terms_of(operator)]
    return geometric_multigrid(add(*local), pattern)


def _spectral(operator: Operator) -> Operator:
    spectrum = spectral_part(operator)
    if spectrum is None:
        raise ValueError("The spectral preconditioner needs a sum with a spectral term in it.")
    return spectrum.map(lambda values: nan_unless(values.min() > 0, 1 / values))


def _jacobi(operator: Operator) -> Operator:
    entries = find_diagonal(operator)
    if entries is None:
        raise ValueError("Jacobi needs the diagonal. Give from_function a diagonal or a pattern.")
    return Diagonal(nan_unless(entries.min() > 0, 1 / entries), len(entries))


def _stencil_of(operator: Operator) -> StencilPattern | None:
    """A stencil that covers as many terms as possible, starting from the widest."""
    known = [pattern for term in terms_of(operator) if (pattern := term._pattern()) is not None]
    stencils = [pattern for pattern in known if isinstance(pattern, StencilPattern)]
    if not stencils:
        return None
    covered = max(stencils, key=lambda pattern: (len(pattern.lattice.shape), len(pattern.offsets)))
    for pattern in known:
        covered = patterns.stencil_union(covered, pattern) or covered
    return covered if len(covered.lattice.shape) <= _MAX_MULTIGRID_AXES else None


def _is_easy(pattern: StencilPattern) -> bool:
    """Jacobi takes milliseconds for a small second-order stencil; multigrid, seconds to compile."""
    lattice = pattern.lattice
    return max(pattern.reach) <= 1 and lattice.size <= 10_000 and max(lattice.shape) <= 100


def _fits(term: Operator, stencil: StencilPattern) -> bool:
    pattern = term._pattern()
    local = None if pattern is None else patterns.on_lattice(pattern, stencil.lattice)
    return local is not None and set(local.offsets) <= {*stencil.offsets, stencil.centre}


def _is_gram(term: Operator) -> bool:
    return _is_gram(term.base) if isinstance(term, Scaled) else isinstance(term, Gram)


def _lumped(term: Operator) -> Diagonal:
    """Row sums on the diagonal: an upper bound for a term with no negative entry."""
    sums = term._apply(jnp.ones((term.shape[0], 1), term.dtype))[:, 0]
    entries = find_diagonal(term)
    return Diagonal(jnp.maximum(jnp.abs(sums), 0 if entries is None else entries), len(sums))


def spectral_part(operator: Operator) -> Spectral | None:
    """The terms that share a fast basis, plus the mean diagonal of the others."""
    if (spectrum := operator._spectrum()) is not None:
        return spectrum
    others = []
    for term in terms_of(operator):
        own = term._spectrum()
        joint = own if spectrum is None else combine_spectra([spectrum, term], jnp.add)
        if own is None or own.is_diagonal or joint is None:
            others.append(term)
        else:
            spectrum = joint
    if spectrum is None:
        return None
    shift = sum(_lumped(term).entries.mean() for term in others)
    return spectrum.map(lambda values: values + shift)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "multigrid": _multigrid,
    "spectral": _spectral,
    "jacobi": _jacobi,
    "kronecker": _kronecker,
    "unconstrained": _direct_inverse,
}
