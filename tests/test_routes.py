"""Every route, with every verb and every JAX transformation, against dense algebra."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_less

import jaxgmrf as jg
from jaxgmrf.routes import prepare
from tests import reference as ref

KEY = jax.random.key(0)
VERBS = ("solve", "draw", "logdet", "inverse_diagonal")
#: Two values of the parameter, so close that their difference is a derivative.
TS = np.array([0.8, 0.801])
#: Composites are split only above 1,000 rows.
SMALL, LARGE = 72, 1008
L = ref.laplacian((9, 8))
TINY = ref.laplacian((3, 2))
GRAPH = jg.Graph(sp.csr_array(TINY < 0))


def slope(size):
    """Unequal entries, so that the change in a matrix does not commute with it."""
    return np.random.default_rng(size).uniform(0.5, 1.5, size)


def sparse(t):
    entries = slope(SMALL).astype(jnp.result_type(t))
    return jg.as_operator(L.astype(entries.dtype)) + jg.diagonal(t**2 * entries)


def rooted(t, laplacian=L):
    """`sparse` as a sum of squares, whose draws are solves and so are quick to differentiate."""
    nodes, (first, second) = np.eye(laplacian.shape[0]), sp.triu(laplacian, 1).nonzero()
    differences = sp.csr_array(nodes[first] - nodes[second])
    return jg.gram(differences) + jg.diagonal(t**2 * slope(len(nodes)))


def dense(t, laplacian=L):
    return laplacian.toarray() + jnp.diag(t**2 * slope(laplacian.shape[0]))


def spectral(t, size):
    return jg.matern(jg.Grid(size), kappa=t, tau=1.0, alpha=1)


def dense_spectral(t, size):
    return ref.laplacian((size,)).toarray() + t**2 * np.eye(size)


def sum_of_fields(t):
    fields = [spectral(t, LARGE - SMALL), jg.GMRF(rooted(t))]
    designs = [np.ones((1, field.size)) for field in fields]
    return jg.LinearGaussian(fields, designs, 1.0).field.precision


def intrinsic(t):
    field = jg.GMRF(jg.as_operator(L) + t**2 * jg.gram(L), null_space=np.ones(SMALL))
    return field.constrain(np.arange(SMALL) - (SMALL - 1) / 2).precision


def dense_bym2(t):
    spatial = np.linalg.pinv(TINY.toarray(), hermitian=True)
    spatial /= np.exp(np.log(spatial.diagonal()).mean())
    return jnp.linalg.inv(t**2 * (t / 2 * spatial + (1 - t / 2) * np.eye(GRAPH.size)))


class Route(NamedTuple):
    """An operator that leads to the route, and its dense matrix, for a parameter t."""

    operator: Callable
    matrix: Callable
    method: str = "auto"
    #: The verbs that must be exact. The others are judged by the error that they state.
    exact: tuple = VERBS
    #: As columns, the directions that the operator leaves out.
    without: np.ndarray | None = None
    dtype: type = np.float64


composite = functools.partial(Route, exact=("logdet",))
D, WAVE, PATH = slope(LARGE), np.cos(np.arange(LARGE)), ref.laplacian((LARGE // SMALL,))
ROUTES = {
    "spectral": Route(lambda t: spectral(t, SMALL).precision, lambda t: dense_spectral(t, SMALL)),
    "dense": Route(sparse, dense),
    "cholesky": Route(sparse, dense, "cholesky"),
    "cholesky in float32": Route(sparse, dense, "cholesky", dtype=np.float32),
    "cholesky on a subspace": Route(
        intrinsic,
        lambda t: L.toarray() + t**2 * (L @ L).toarray(),
        "cholesky",
        without=np.vander(np.arange(SMALL), 2),
    ),
    "covariance": Route(
        lambda t: jg.GMRF.from_covariance(sparse(t)).precision, lambda t: jnp.linalg.inv(dense(t))
    ),
    "known root": Route(
        lambda t: jg.ar1(SMALL, t / 2, t).precision,
        lambda t: jnp.linalg.inv(t**2 * (t / 2) ** scipy.linalg.toeplitz(np.arange(SMALL))),
    ),
    "hidden field": Route(lambda t: jg.bym2(GRAPH, t / 2, t).precision, dense_bym2, "cholesky"),
    "iterative": Route(sparse, dense, "iterative", exact=()),
    "scaled product": composite(
        lambda t: t * jg.gram(spectral(2 * t, LARGE).precision @ jg.diagonal(D)),
        lambda t: t * D[:, None] * jnp.linalg.matrix_power(dense_spectral(2 * t, LARGE), 2) * D,
    ),
    "kronecker": composite(
        lambda t: jg.kron(rooted(t, PATH), rooted(t)), lambda t: jnp.kron(dense(t, PATH), dense(t))
    ),
    "blocks": composite(
        sum_of_fields,
        lambda t: jax.scipy.linalg.block_diag(dense_spectral(t, LARGE - SMALL), dense(t)),
    ),
    "subspace": composite(
        lambda t: spectral(t, LARGE).constrain(WAVE).precision,
        lambda t: dense_spectral(t, LARGE),
        without=WAVE[:, None],
    ),
}
#: The kind of route that each matrix must take: one for all the verbs, or one for each.
TAKEN = {
    "spectral": "Diagonalised",
    "dense": "Small",
    "cholesky": "Cholesky",
    "cholesky in float32": "Cholesky",
    "cholesky on a subspace": "Cholesky",
    "covariance": "Inverted Inverted Reciprocal Inverted",
    "known root": "Rooted Rooted Composite Rooted",
    "hidden field": "Marginalised",
    "iterative": "Iterative RootFree Iterative RootFree",
    "scaled product": "Iterative Iterative Composite Iterative",
    "kronecker": "Iterative Iterative Composite Iterative",
    "blocks": "Rooted Rooted Composite Rooted",
    "subspace": "Iterative Iterative Constrained Iterative",
}
#: The rest are slow.
QUICK = {
    "spectral": ("solve", "draw", "inverse_diagonal"),
    "dense": ("draw", "logdet", "inverse_diagonal"),
    "cholesky": ("solve", "logdet", "inverse_diagonal"),
    "covariance": ("solve",),
    "known root": ("draw", "logdet"),
    "iterative": ("solve", "logdet"),
    "kronecker": ("logdet",),
    "blocks": ("logdet",),
}


def forward(function):
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def routes_chosen(monkeypatch):
    """A list that gains the matrix and the kind of each route that is chosen from now on."""
    chosen, choose = [], prepare.choose

    def noting(operator, *rest):
        route = choose(operator, *rest)
        chosen.append((operator, type(route).__name__))
        return route

    monkeypatch.setattr(prepare, "choose", noting)
    return chosen


@functools.cache
def dense_algebra(name):
    """The covariance at the first t; and each verb's summary with two derivatives at every t."""
    route, covariances, rows = ROUTES[name], [], []
    matrices = jax.jit(forward(forward(route.matrix)))
    for t in TS:
        (M, dM), (_, ddM) = jax.device_get(matrices(t))
        U = M[:, :0] if route.without is None else np.linalg.qr(route.without)[0]
        M, b = M + U @ U.T, slope(len(M))
        C = np.linalg.inv(M)
        logdet = np.linalg.slogdet(M)[1] + np.linalg.slogdet(U.T @ C @ U)[1]
        C -= C @ U @ np.linalg.solve(U.T @ C @ U, U.T @ C)
        step = C @ dM
        dC = -step @ C
        series = C, dC, -2 * step @ dC - C @ ddM @ C
        variances = [b @ each.diagonal() for each in series]
        rows.append(
            {
                "solve": [b @ each @ b[::-1] for each in series],
                "draw": variances,
                "logdet": [logdet, np.trace(step), np.sum(dC * dM + C * ddM)],
                "inverse_diagonal": variances,
            }
        )
        covariances.append(C)
    return covariances[0], {verb: np.array([row[verb] for row in rows]).T for verb in VERBS}


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        pytest.param(name, verb, marks=[pytest.mark.slow] * (verb not in QUICK.get(name, ())))
        for name in ROUTES
        for verb in VERBS
        if name != "hidden field" or verb in ("draw", "logdet")  # Each is slow to compile.
    ],
)
@pytest.mark.slow
def test_every_route_verb_and_transformation(name, verb, request, monkeypatch):
    route, (C, summaries) = ROUTES[name], dense_algebra(name)
    if len(C) == LARGE:
        request.getfixturevalue("matrix_free")  # or a factor of the whole could hide the parts
    exact, b = verb in route.exact, slope(len(C)).astype(route.dtype)
    key, count = (None, 336) if exact else (KEY, 48 if len(C) == SMALL else 24)
    call = {
        "solve": functools.partial(jg.solve, b=b[::-1]),
        "draw": functools.partial(jg.draw, key=KEY, count=count, atol=1e-8),
        "logdet": functools.partial(jg.logdet, key=key),
        "inverse_diagonal": functools.partial(jg.inverse_diagonal, key=key),
    }[verb]

    chosen = routes_chosen(monkeypatch)

    def summarise(value):
        if verb == "logdet":
            return value
        return b @ (jnp.mean(value**2, axis=1) if verb == "draw" else value)

    def summary(t):
        chosen.clear()
        found = call(whole := route.operator(t), method=route.method)
        taken = {kind for operator, kind in chosen if operator is whole}
        assert taken == {(4 * TAKEN[name].split())[VERBS.index(verb)]}
        return summarise(found.value)

    @jax.jit
    @jax.vmap
    def transformed(t):
        return *forward(summary)(t), *forward(jax.grad(summary))(t)

    ts = jnp.asarray(TS, route.dtype)
    eager, found = call(route.operator(ts[0]), method=route.method), transformed(ts)
    assert eager.converged and all(x.dtype == route.dtype for x in (eager.value, *found))
    value, tangent, gradient, second = np.array(found, float)
    rtol = 2e-3 if route.dtype == np.float32 else 1e-8 if exact else 1e-6
    assert_allclose(value[0], summarise(eager.value), rtol)
    assert_allclose(tangent, gradient, rtol if exact else 1e-4)

    stderr = np.asarray(getattr(eager, "stderr", 0.0))
    assert not (exact and stderr.any())
    error = 0.0
    if verb == "solve":
        assert ref.relative_error(eager.value, C @ b[::-1]) < rtol
    elif verb == "logdet":
        error = stderr + eager.truncation
    elif verb == "inverse_diagonal":
        ref.assert_errors_hold(eager.value, stderr, C.diagonal(), rtol)
        assert_array_less(stderr, 0.25 * C.diagonal())
        error = 2 * np.linalg.norm(b * stderr)  # the errors of neighbours are correlated
    else:
        ref.assert_has_covariance(eager.value.T, C)
        error = np.sqrt(2 * b @ C**2 @ b / count)

    # Dense algebra gives only the mean of what is random, but for fixed draws and probes each
    # derivative is exactly that of the one before. A quadrature's value has probes of its own.
    pairs = [(value, gradient), (gradient, second)][verb == "logdet" and not exact :]
    # Probes are solved loosely, and the draws behind variances more loosely still.
    slack = (2e-3 if verb == "logdet" else 0.03) if stderr.any() else max(1e-4, 10 * rtol)
    for lower, higher in pairs:
        assert_allclose(np.diff(lower) / np.diff(TS), higher.mean(), slack)

    expected = summaries[verb]
    share = float(error / abs(expected[0, 0]))
    assert share < 0.05
    assert_allclose(value, expected[0], rtol + 3.5 * share)
    # No error is stated for derivatives, which stress the weak modes and so are noisier.
    if verb == "logdet":
        assert_allclose([gradient, second], expected[1:], rtol, atol=20 * float(error))
    else:
        assert_allclose([gradient, second], expected[1:], rtol + 10 * share)
