"""log det(I + B) and its gradient for any B, in a program that is far smaller than multigrid's."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._pytree import pytree, static
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.quadrature import log_quadrature
from jaxgmrf.linalg.links import Links, Slopes
from jaxgmrf.linalg.polynomial_pass import Found, Signs
from jaxgmrf.linalg.probed_logdet import PILOT_PROBES, PILOT_STEPS, TRUNCATION_SHARE
from jaxgmrf.linalg.probed_trace import probe_tolerance
from jaxgmrf.operators.elementary import identity
from jaxgmrf.probing.probes import pair_differences
from jaxgmrf.routes.iterative import Iterative

#: The most waves that the gradient takes exactly, in all and along one axis.
_WAVES, _WAVES_ON_AXIS = 256, 32
#: The solves' relative residual in float64.
_RESIDUAL = 1e-5


@pytree
class Fallback:
    """What is needed besides the links."""

    signs: Signs
    #: A bound on the eigenvalues of B, and whether it is well below one.
    radius: Array
    dominant: Array
    #: A mode that was smooth before the scaling is now these times a smooth one.
    roots: Array
    max_iterations: Array
    shape: tuple[int, ...] = static()


def lanczos_pass(links: Links, given: Fallback, sloped: bool) -> tuple[Found, Slopes]:
    """As `polynomial_pass`. A few short runs first show the probes' error."""
    count, dtype, most = given.signs.count, links.dtype, given.max_iterations
    few, tolerance = min(count, PILOT_PROBES), _tolerance(links, given)
    floor = 0.99 * (1 - given.radius) - 1000 * jnp.finfo(dtype).eps
    floor = jnp.where(floor > 0, floor, 0).astype(dtype)
    matvec, rtol = links.matvec(), tolerance.relative if sloped else None

    def add_probe(state: tuple, turn: Array) -> tuple[tuple, Array]:
        (pilots, slopes), short = state, turn < few
        index = jnp.where(short, turn, turn - few)
        probe = given.signs.probe(index).astype(dtype)[:, None] * 0.5**0.5
        stderr = jnp.sqrt(jnp.sum(pair_differences(pilots) ** 2) * count / few)
        allowed = jnp.where(short, 0, TRUNCATION_SHARE * stderr / count)
        limit = jnp.where(short, jnp.minimum(most, PILOT_STEPS), most)
        run = log_quadrature(matvec, probe, lambda _: allowed, limit, 1 / count, floor, rtol)
        if run.solution is not None:
            # Rounding can leave the true residual far above the run's own account of it.
            miss = jnp.sum((matvec(run.solution) - probe) ** 2)
            solved = (run.status[0] == 0) & (miss <= tolerance.acceptable**2 * jnp.sum(probe**2))
            image = jnp.where(short, 0, nan_unless(solved, run.solution[:, 0]))
            slopes = links.added(slopes, image, probe[:, 0])
        pilots = jnp.where(np.arange(few) == turn, run.value, pilots)
        return (pilots, slopes), jnp.concatenate(run[:4], dtype=float)

    start = jnp.zeros(few, dtype), _control(links, given) if sloped else ()
    (_, slopes), runs = lax.scan(add_probe, start, jnp.arange(few + count, dtype=np.int32))
    (forms, truncations), zero = runs[few:, :2].T, jnp.zeros(())
    steps, status = runs[few:, 2:].max(axis=0).astype(jnp.int32)
    return Found(forms, zero, zero, truncations.sum(), steps, status), slopes


def slopes_by_solves(links: Links, given: Fallback) -> Slopes:
    """The gradient in a form that has derivatives of its own; NaN if a solve fails."""
    solver = Iterative(links, identity(links.shape[0]), kind="none")
    tolerance = _tolerance(links, given)

    def add_probe(slopes: Slopes, index: Array) -> tuple[Slopes, None]:
        probe = given.signs.probe(index).astype(links.dtype)
        solved = solver.solve(probe[:, None], tolerance)
        image = nan_unless(worst(solved.status) == 0, solved.x[:, 0]) / 2
        return links.added(slopes, image, probe), None

    indices = jnp.arange(given.signs.count, dtype=np.int32)
    return lax.scan(add_probe, _control(links, given), indices)[0]


def _tolerance(links: Links, given: Fallback) -> Tolerance:
    """With no preconditioner each digit is dear. A mode's share of a probe is still far larger."""
    usual = probe_tolerance(links.dtype, links.shape[0], given.max_iterations)
    loose = usual._replace(relative=_RESIDUAL, acceptable=10 * _RESIDUAL)
    return loose if links.dtype == np.float64 else usual


def _control(links: Links, given: Fallback) -> Slopes:
    """At short range the waves would only add noise."""
    return lax.cond(given.dominant, links.no_slopes, lambda: _waves_less_probes(links, given))


def _waves_less_probes(links: Links, given: Fallback) -> Slopes:
    """For the inverse's part in the longest waves: its slopes, less the probes' estimate of them.

    The expectation is zero. At long range those few waves hold most of the probes' error.
    """
    dtype, count, roots = links.dtype, given.signs.count, given.roots.astype(links.dtype)
    cosines = [matrix.astype(dtype) for matrix in _cosines(given.shape)]
    matvec, waves = links.matvec(), math.prod(map(len, cosines))

    def transformed(x: Array, matrices: list[np.ndarray]) -> Array:
        for matrix in matrices:
            x = jnp.matmul(x.reshape(len(matrix), -1).T, matrix, precision="highest")
        return x.ravel()

    def spread(amplitudes: Array) -> Array:
        return roots * transformed(amplitudes, cosines)

    def gathered(x: Array) -> Array:
        return transformed(roots * x, [matrix.T for matrix in cosines])

    @jax.checkpoint
    def column(unit: Array) -> Array:
        return gathered(matvec(spread(unit)[:, None])[:, 0])

    units = np.eye(waves, dtype=dtype)
    coarse = lax.map(column, units)
    # Rounding must not make the inverse's part any larger than it is.
    coarse += 100 * jnp.finfo(dtype).eps * lax.stop_gradient(coarse).max() * units
    lower = lax.linalg.cholesky(coarse, symmetrize_input=False)

    @jax.checkpoint
    def add_one(slopes: Slopes, index: Array) -> tuple[Slopes, None]:
        probe, unit = given.signs.probe(index).astype(dtype), np.arange(waves) == index - count
        source = jnp.where(index < count, -gathered(probe) / 2, unit)
        right = jnp.where(index < count, probe, spread(unit.astype(dtype)))
        left = spread(jax.scipy.linalg.cho_solve((lower, True), source))
        return links.added(slopes, left, right), None

    return lax.scan(add_one, links.no_slopes(), jnp.arange(count + waves, dtype=np.int32))[0]


def _cosines(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, its share of the longest waves, as rows of about unit length."""
    counts = np.ones(len(shape), int)
    while True:
        axis = np.argmin(counts / shape)
        more = counts + (np.arange(len(shape)) == axis)
        if more.prod() > _WAVES or more[axis] > min(shape[axis], _WAVES_ON_AXIS):
            break
        counts = more
    angles = [
        np.outer(range(k), np.arange(n) + 0.5) / n for k, n in zip(counts, shape, strict=True)
    ]
    return [np.cos(np.pi * angle) / angle.shape[1] ** 0.5 for angle in angles]
