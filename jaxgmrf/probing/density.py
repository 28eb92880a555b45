"""The eigenvalues of a fixed matrix M as a short quadrature rule, made once.

It gives log det(aI + bM) for every a and b, with exact derivatives, in less time than a matvec.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxgmrf._compile import jit
from jaxgmrf._progress import counted
from jaxgmrf.krylov.lanczos import Lanczos
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.facts import Laplacian
from jaxgmrf.probing.probes import Probes, pair_differences

_WIDTH = 8
_STEPS = (32, 64, 128, 256, 512)
#: The steps must serve a shift this small, relative to the largest eigenvalue.
_LEAST_SHIFT = 5e-4
#: In t = logit(λ / top), every log(a + bλ) is equally smooth, so one set of nodes serves all.
_REACH, _NODES = 18.0, 128
#: Graphs beyond this size get half the probes.
_LARGE = 250_000

#: Nodes and weights.
Rule = tuple[np.ndarray, np.ndarray]


class Density(NamedTuple):
    """`weights` has a row for the estimate, one for its truncation, and one per pair of probes."""

    nodes: np.ndarray
    weights: np.ndarray

    def trace(self, function: Callable[[Array], Array], dtype: Any) -> Array:
        """The sum of the function over the eigenvalues."""
        return self._sums(self.weights[0], function, dtype)

    def errors(self, function: Callable[[Array], Array], dtype: Any) -> Array | None:
        """The other rows' sums; None if the eigenvalues are exact."""
        return self._sums(self.weights[1:], function, dtype) if len(self.weights) > 1 else None

    def _sums(self, weights: np.ndarray, function: Callable[[Array], Array], dtype: Any) -> Array:
        return matmul(jnp.asarray(weights, dtype), function(jnp.asarray(self.nodes, dtype)))


def is_estimated(laplacian: Laplacian) -> bool:
    """Whether its `spectral_density` comes from probes, and not from the eigenvalues themselves."""
    return laplacian.graph.size > DENSE_LIMIT


@functools.lru_cache(maxsize=32)
def spectral_density(laplacian: Laplacian) -> Density:
    """That of the non-zero eigenvalues."""
    (matrix, null), size = laplacian.make(laplacian.graph), laplacian.graph.size
    if not is_estimated(laplacian):
        values = np.abs(np.linalg.eigvalsh(matrix.toarray())[null.shape[1] :])
        return Density(values, np.ones((1, len(values))))
    top = 2 * matrix.diagonal().max()  # a bound for any Laplacian, scaled or not
    with jax.core.eval_context():
        full, halved = _gauss_rules(matrix / top, null, 64 if size <= _LARGE else 32)
    points = chebyshev.chebpts1(_NODES)
    to_nodes = np.linalg.inv(chebyshev.chebvander(points, _NODES - 1))
    weights, rough = (np.array([_moments(r) for r in rules]) @ to_nodes for rules in (full, halved))
    total = weights.sum(axis=0)
    rows = np.vstack([total, total - rough.sum(axis=0), pair_differences(weights.T).T])
    return Density(top * scipy.special.expit(_REACH * points), rows)


def _moments(rule: Rule) -> np.ndarray:
    nodes, weights = rule
    ends = scipy.special.expit([-_REACH, _REACH])
    points = scipy.special.logit(np.clip(nodes, *ends)) / _REACH
    return weights @ chebyshev.chebvander(points, _NODES - 1)


def _gauss_rules(
    matrix: sp.csr_array, null: sp.csr_array, count: int
) -> tuple[list[Rule], list[Rule]]:
    """A rule for each probe, for a spectrum in [0, 1]; and the same from half the steps."""
    size, batches = matrix.shape[0], count // _WIDTH
    operator = as_operator(matrix + _LEAST_SHIFT * sp.eye_array(size))
    probes = Probes.of(jax.random.key(0), operator._pattern(), size, count)
    full: list[Rule] = []
    halved: list[Rule] = []
    steps: tuple[int, ...] = _STEPS
    for batch in counted(batches, "spectrum"):
        columns = np.asarray(probes.columns(batch * _WIDTH, _WIDTH, operator.dtype))
        columns = (columns - null @ (null.T @ columns)).astype(columns.dtype)
        lengths = np.einsum("ij,ij->j", columns, columns, dtype=float)
        state, scalars = _start(columns), np.empty((0, 2, _WIDTH))
        for length in steps:
            while len(scalars) < length:
                state, more = _advance(operator, state)
                scalars = np.concatenate([scalars, more])
            rules, rough = (_from_scalars(scalars[:m], lengths) for m in (length, length // 2))
            if _is_resolved(rules, rough, batches):
                break
        steps = (length,)
        full, halved = full + rules, halved + rough
    return full, halved


def _is_resolved(rules: list[Rule], rough: list[Rule], batches: int) -> bool:
    """Whether the last doubling of the steps changed less than the probes' error."""
    now, before = (
        np.array([weights @ np.log(np.abs(nodes) + _LEAST_SHIFT) for nodes, weights in each])
        for each in (rules, rough)
    )
    return abs(np.sum(now - before)) * batches**0.5 <= np.linalg.norm(pair_differences(now))


def _from_scalars(scalars: np.ndarray, lengths: np.ndarray) -> list[Rule]:
    rules = []
    for (pivots, shrinkage), length in zip(scalars.T, lengths, strict=True):
        diagonal = pivots + np.append([0], (shrinkage * pivots)[:-1])
        beside = (np.sqrt(shrinkage) * pivots)[:-1]
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        rules.append((nodes - _LEAST_SHIFT, length * vectors[0] ** 2))
    return rules


_start = jit(Lanczos.start)


@jit
def _advance(operator: Operator, state: Lanczos) -> tuple[Lanczos, Array]:
    def step(state: Lanczos, _: None) -> tuple[Lanczos, Array]:
        state = state.step(operator._apply)
        return state, jnp.stack([state.pivot, state.shrinkage])

    return lax.scan(step, state, length=_STEPS[0])
