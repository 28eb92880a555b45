"""The one place where a preconditioner is chosen."""

import functools

import jax
import jax.numpy as jnp

from jaxgmrf._checks import nan_unless
from jaxgmrf._pytree import knows
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, Kronecker, Scaled, add, terms_of
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.elementary import Deflation, Diagonal, identity
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Spectral, combine_spectra
from jaxgmrf.preconditioners.cholesky import CholeskyInverse, cholesky
from jaxgmrf.preconditioners.multigrid import multigrid
from jaxgmrf.probing.recovery import definite_sign, find_diagonal

NAMES = ("cholesky", "multigrid", "spectral", "jacobi", "none")

#: Coarse stencils fill a box, whose size is exponential in the number of axes.
_MAX_MULTIGRID_AXES = 3


def choose(operator: Operator, allow_dense: bool = True) -> str:
    """Name the best preconditioner that the operator's structure allows."""
    if allow_dense and operator.shape[0] <= DENSE_LIMIT:
        return "cholesky"
    operator = _without_deflation(operator)
    if isinstance(operator, Kronecker) and operator.has_square_factors:
        return "kronecker"
    if (pattern := _stencil_of(operator)) is not None and not _is_easy(pattern):
        others = [term for term in terms_of(operator) if not _fits(term, pattern)]
        if all(map(_is_gram, others)):  # data terms, which lump well
            return "multigrid"
    if knows(_spectral_part, operator):
        return "spectral"
    return "jacobi" if knows(find_diagonal, operator) else "none"


@functools.partial(jax.jit, static_argnames="name")
def build(operator: Operator, name: str) -> Operator:
    """The named approximate inverse. It steers the iteration only, and has no derivative."""
    operator = jax.lax.stop_gradient(operator)
    if name == "cholesky":
        return CholeskyInverse(cholesky(operator._dense()))
    if name == "none":
        return identity(operator.shape[0])
    operator = _without_deflation(operator)
    if name == "kronecker":
        assert isinstance(operator, Kronecker)
        # Two negative definite factors make a positive definite product.
        outer, inner = (definite_sign(part) * part for part in (operator.outer, operator.inner))
        return Kronecker(build(outer, choose(outer)), build(inner, choose(inner)))
    return {"multigrid": _multigrid, "spectral": _spectral, "jacobi": _jacobi}[name](operator)


def _multigrid(operator: Operator) -> Operator:
    pattern = _stencil_of(operator)
    if pattern is None:
        raise ValueError(
            "Multigrid needs an operator with a stencil on a grid of one to three axes. Build it "
            "with jg.matern or jg.stencil, or give from_function a pattern."
        )
    local = [term if _fits(term, pattern) else _lumped(term) for term in terms_of(operator)]
    return multigrid(add(*local), pattern)


def _spectral(operator: Operator) -> Operator:
    spectrum = _spectral_part(operator)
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


def _spectral_part(operator: Operator) -> Spectral | None:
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


def _without_deflation(operator: Operator) -> Operator:
    """A change of low rank costs CG only a few iterations."""
    return jax.tree.map(
        lambda node: identity(node.shape[0]) if isinstance(node, Deflation) else node,
        operator,
        is_leaf=lambda node: isinstance(node, Deflation),
    )
