"""The one place where a preconditioner is chosen."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._pytree import knows
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, Kronecker, Relief, add, terms_of, unscaled
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Diagonal, identity
from jaxgmrf.operators.factorisation import cholesky
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Spectral, combine_spectra
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import Completed, Restricted, uncompleted
from jaxgmrf.preconditioners.algebraic import graph_levels, plan_for
from jaxgmrf.preconditioners.block import Blocks, block_inverse, split_blocks
from jaxgmrf.preconditioners.cholesky import CholeskyInverse
from jaxgmrf.preconditioners.cycle import Hierarchy, Multigrid
from jaxgmrf.preconditioners.geometric import geometric_multigrid, lattice_levels
from jaxgmrf.preconditioners.hierarchy import Coarsening
from jaxgmrf.preconditioners.separable import (
    affordable_modes,
    factors_in_time,
    is_separable,
    line_smoother,
    separable_multigrid,
)
from jaxgmrf.preconditioners.stationary import is_stationary, stationary_cycle
from jaxgmrf.probing.recovery import (
    assemble_stencil,
    completed,
    find_diagonal,
    lumped,
    typical_eigenvalue,
)

NAMES = ("cholesky", "multigrid", "amg", "spectral", "jacobi", "none")

#: Coarse stencils fill a box, whose size is exponential in the number of axes.
_MAX_MULTIGRID_AXES = 3
#: Why a preconditioner that was asked for by name cannot be made.
NEEDS = {
    "multigrid": (
        "Multigrid needs an operator with a stencil on a grid of one to three axes. Build it "
        'with jg.matern or jg.stencil, give from_function a pattern, or use "amg".'
    ),
    "amg": (
        "Algebraic multigrid needs a large sparse matrix with fixed entries that is like a "
        'Laplacian or its square, and has no long shortcuts. Use preconditioner="auto".'
    ),
    "spectral": "The spectral preconditioner needs a sum with a spectral term in it.",
    "jacobi": "Jacobi needs the diagonal. Give from_function a diagonal or a pattern.",
}
Fact = TypeVar("Fact")


def choose(operator: Operator, allow_dense: bool = True, thorough: bool = False) -> str:
    """Name the best preconditioner that the operator's structure allows.

    With `thorough`, iterations are dear, so multigrid is chosen even where Jacobi would do.
    """
    if allow_dense and operator.shape[0] <= DENSE_LIMIT:
        return "cholesky"
    operator = uncompleted(operator)
    restricted, dtype = operator._null_space() is not None, operator.dtype
    operator = _outline(operator)
    if (restricted or thorough) and knows(_direct_inverse, operator):
        return "unconstrained" if restricted else "direct"
    if any(isinstance(unscaled(term), BlockDiagonal) for term in terms_of(operator)):
        return "block"
    if isinstance(bare := unscaled(operator), Kronecker) and bare.has_square_factors:
        return "kronecker"
    products = [term for term in terms_of(operator) if is_separable(term)]
    others = [term for term in terms_of(operator) if not is_separable(term)]
    if _share_times(products) and all(_is_gram(term) or _is_diagonal(term) for term in others):
        return "separable"
    if name := _multigrid_for(operator, dtype, thorough):
        return name
    if knows(spectral_part, operator):
        return "spectral"
    return "jacobi" if knows(find_diagonal, operator) else "none"


def _multigrid_for(outline: Operator, dtype: np.dtype, thorough: bool) -> str | None:
    """The kind of multigrid that covers all but data terms, which lump well."""
    terms = terms_of(outline)
    if (pattern := _stencil_of(outline)) is not None and (thorough or not _is_easy(pattern)):
        others = [term for term in terms if not _fits(term, pattern)]
        if all(map(_is_gram, others)):
            return "multigrid"
    if (plan := plan_for(outline)) is not None and (thorough or plan.pays()):
        others = [term for term, kept in zip(terms, plan.kept, strict=True) if not kept]
        if all(map(_is_gram, others)) and plan.coarsenings(dtype):
            return "amg"
    return None


def build(operator: Operator, name: str, thorough: bool = False) -> Operator:
    """The named approximate inverse. It steers the iteration only, and has no derivative.

    With `thorough`, each use must be accurate, so a hierarchy is Galerkin's.
    """
    operator = uncompleted(operator)
    if name in ("cholesky", "none"):
        return _trivial(operator, name)
    if name == "block":
        priors, factors = _blocks(operator)
        inverse = block_inverse(priors, factors, _thorough)
    elif name in ("multigrid", "separable") and not thorough and is_stationary(_outline(operator)):
        inverse = _stationary(operator)
    elif name == "multigrid":
        inverse = geometric_multigrid(_fine_stencil(operator))
    elif name == "separable":
        inverse = _separable(operator)
    else:
        inverse = _build(operator, _coarsenings(operator) if name == "amg" else None, name)
    if (null := operator._null_space()) is None:
        return inverse
    null, level = jax.lax.stop_gradient(null), typical_eigenvalue(operator)
    return Completed(Restricted(inverse, null), null, 1 / level)


def _required(fact: Fact | None, name: str) -> Fact:
    """What the named preconditioner is made from. One that the operator lacks is refused."""
    if fact is None:
        raise ValueError(NEEDS[name])
    return fact


def _thorough(operator: Operator) -> Operator:
    return build(operator, choose(operator, not _is_diagonal(operator), thorough=True), True)


def _coarsenings(operator: Operator) -> tuple[Coarsening, ...]:
    plan = plan_for(_outline(operator))
    return _required(plan and plan.coarsenings(operator.dtype), "amg")


@jit_with("name")
def _trivial(operator: Operator, name: str) -> Operator:
    if name == "none":
        return identity(operator.shape[0])
    lower, definite = cholesky(completed(jax.lax.stop_gradient(operator)))
    return CholeskyInverse(lower.at[0, 0].set(nan_unless(definite, lower[0, 0])))


@jit_with("name")
def _build(operator: Operator, coarsenings: tuple[Coarsening, ...] | None, name: str) -> Operator:
    definite = _definite(jax.lax.stop_gradient(operator))
    if coarsenings is not None:
        return Multigrid.of(_graph_levels(definite, coarsenings))
    if name == "kronecker":
        return Kronecker(*(build(factor, choose(factor)) for factor in factors_in_time(definite)))
    if name == "spectral":
        spectrum = _required(spectral_part(definite), name)
        return spectrum.map(lambda values: nan_unless(values.min() > 0, 1 / values))
    if name == "jacobi":
        entries = _required(find_diagonal(definite), name)
        return Diagonal(nan_unless(entries.min() > 0, 1 / entries), len(entries))
    return _direct_inverse(definite)


@jit
def _blocks(operator: Operator) -> tuple[Blocks, Blocks]:
    return split_blocks(_definite(jax.lax.stop_gradient(operator)))


def _share_times(products: list[Operator]) -> bool:
    return len({unscaled(term).outer.shape for term in products}) == 1  # type: ignore[attr-defined]


def _separable(operator: Operator) -> Operator:
    times, spaces, weights = _time_and_space(operator)
    widest = spaces[0]
    small = widest.shape[0] <= DENSE_LIMIT
    name = _multigrid_for(_outline(widest), widest.dtype, True)
    coarsenings = _coarsenings(widest) if name == "amg" else None
    if name is None and not small:
        return line_smoother(times, spaces, weights)
    return _separable_cycle(times, spaces, weights, coarsenings, name is not None)


@jit
def _time_and_space(operator: Operator) -> tuple[Blocks, Blocks, Array]:
    """The factors of each product, from the last, which is the widest in space; and the rest."""
    terms = terms_of(_definite(jax.lax.stop_gradient(operator)))
    weights = sum(lumped(term).entries for term in terms if not is_separable(term))
    times, spaces = zip(*map(factors_in_time, filter(is_separable, terms[::-1])), strict=True)
    return times, spaces, jnp.broadcast_to(weights, operator.shape[:1])


@jit_with("coarsens")
def _separable_cycle(
    times: Blocks,
    spaces: Blocks,
    weights: Array,
    coarsenings: tuple[Coarsening, ...] | None,
    coarsens: bool,
) -> Operator:
    widest, *rest = spaces
    modes = affordable_modes(times[0].shape[0], widest.shape[0])
    if coarsenings is not None:
        levels = _graph_levels(widest, coarsenings, rest)
    elif coarsens:
        levels = lattice_levels(_fine_stencil(widest), modes, list(map(_fine_stencil, rest)))
    else:
        levels = graph_levels(widest, (), rest)
    return separable_multigrid(times, levels, weights, modes)


def _definite(operator: Operator) -> Operator:
    """The plain form. If it is singular, a few nodes are pinned, which is a change of low rank."""
    null, matrix = operator._null_space(), plain(operator)
    if any(isinstance(term, Relief) for term in terms_of(matrix)):
        matrix = add(*(term for term in terms_of(matrix) if not isinstance(term, Relief)))
    if null is None or null.pins is None:
        return matrix
    entries = find_diagonal(matrix)
    entries = typical_eigenvalue(matrix) if entries is None else entries
    return add(matrix, Diagonal(null.pins * jnp.where(entries > 0, entries, 1), len(null.pins)))


def _outline(operator: Operator) -> Operator:
    """The structure of `_definite(operator)`, with no work done on its arrays."""
    return jax.eval_shape(_definite, operator)


def _direct_inverse(operator: Operator) -> Any:
    spectrum = operator._spectrum()
    return operator._inverse() if spectrum is None else spectrum.map(jnp.reciprocal)


def _graph_levels(
    operator: Operator, coarsenings: tuple[Coarsening, ...], others: Sequence[Operator] = ()
) -> Hierarchy:
    plan = plan_for(operator)
    assert plan is not None
    terms = zip(terms_of(operator), plan.kept, strict=True)
    return graph_levels(add(*(t if kept else lumped(t) for t, kept in terms)), coarsenings, others)


@jit
def _stationary(operator: Operator) -> Operator:
    return stationary_cycle(_definite(jax.lax.stop_gradient(operator)))


@jit
def _fine_stencil(operator: Operator) -> Stencil:
    operator = _definite(jax.lax.stop_gradient(operator))
    pattern = _required(_stencil_of(operator), "multigrid")
    local = add(*(term if _fits(term, pattern) else lumped(term) for term in terms_of(operator)))
    pattern = StencilPattern.of(pattern.lattice, (pattern.centre, *pattern.offsets))
    return assemble_stencil(local._apply, pattern, operator.dtype)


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
    return isinstance(unscaled(term), Gram)


def _is_diagonal(operator: Operator) -> bool:
    return all(isinstance(unscaled(term), Diagonal) for term in terms_of(operator))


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
    shift = sum(lumped(term).entries.mean() for term in others)
    return spectrum.map(lambda values: values + shift)
