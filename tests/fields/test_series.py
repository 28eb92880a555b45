import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)


def test_independent_effects():
    sigma, x = np.array([0.5, 1, 2]), np.array([1.0, -2, 3])
    assert_allclose(jg.iid(3, sigma, mean=1).log_prob(x), stats.norm(1, sigma).logpdf(x).sum())
    assert_allclose(jg.iid(5000, 2.0).variances(), 4)


@pytest.mark.parametrize("size", [1, 1100])
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_ar1(size):
    def covariance(p):
        return p[1] ** 2 * p[0] ** scipy.linalg.toeplitz(np.arange(size))

    p = jnp.array([0.9, 2.0])
    draws = jg.ar1(size, *p).sample(KEY, 100)
    reference.assert_has_covariance(draws, covariance(p))
    found = jax.value_and_grad(lambda p: jg.ar1(size, *p).log_prob(draws[0]))(p)
    expected = jax.value_and_grad(
        lambda p: reference.gaussian_log_density(draws[0], covariance(p))
    )(p)
    assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-6)
    with pytest.raises(ValueError, match="random_walk"):
        jg.ar1(size, 1.0)


@pytest.mark.parametrize("order", [1, 2])
def test_a_small_random_walk(order):
    D = np.diff(np.eye(12), order, axis=0) / 0.5
    field, covariance = jg.random_walk(12, 0.5, order=order), np.linalg.pinv(D.T @ D, 1e-10)
    assert_allclose(field.variances(), np.diag(covariance))
    x = field.sample(KEY)
    expected = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(x)
    assert_allclose(field.log_prob(np.stack([x, x + 7 * np.arange(12) ** (order - 1)])), expected)
    assert_allclose(jg.solve(field.precision, x + 1, rtol=1e-10).value, covariance @ x, atol=1e-7)


def test_a_long_second_order_walk_is_drawn_exactly():
    x = np.asarray(jg.random_walk(100_000, 0.1, order=2).sample(KEY))
    assert_allclose(np.diff(x, 2).std(), 0.1, rtol=0.01)
    assert np.abs(np.polyfit(np.linspace(-1, 1, len(x)), x, 1)).max() < 1e-9 * x.std()


@pytest.mark.parametrize(("size", "method"), [(40, "auto"), (1100, "iterative")])
@pytest.mark.slow
def test_smoothing_follows_the_level_and_slope_of_the_data(size, method):
    random = np.random.default_rng(0)
    A = np.eye(size)[random.random(size) < 0.6]
    y = A @ (100 + 0.3 * np.arange(size) + np.sin(np.arange(size) / 9)) + random.normal(size=len(A))
    D = np.diff(np.eye(size), 2, axis=0)
    covariance = np.linalg.inv(D.T @ D / 0.05**2 + A.T @ A / 0.8**2)
    mean = covariance @ A.T @ y / 0.8**2

    model = jg.LinearGaussian(
        jg.random_walk(size, 0.05, order=2), sp.csr_array(A), 0.8, method=method
    )
    prediction, posterior = model.predict(y, None, KEY), model.condition(y)
    assert_allclose(prediction.mean, mean, atol=1e-3)
    assert_allclose(posterior.mean, mean, atol=1e-3)
    reference.assert_errors_hold(prediction.sd, prediction.sd_stderr, np.diag(covariance) ** 0.5)
    assert reference.relative_error(prediction.sd, np.sqrt(np.diag(covariance))) < 0.08
    reference.assert_has_covariance(posterior.sample(KEY, 40, method=method) - mean, covariance)

    energy = np.sum((y - A @ mean) ** 2) / 0.8**2 + np.sum((D @ mean) ** 2) / 0.05**2
    volumes = np.linalg.slogdet(D @ D.T / 0.05**2)[1] + np.linalg.slogdet(covariance)[1]
    exact = 0.5 * (volumes - energy - len(y) * np.log(2 * np.pi * 0.8**2) + 2 * np.log(2 * np.pi))
    reference.assert_within_error(model.log_likelihood(y, KEY), exact)


@pytest.mark.slow
def test_an_intercept_needs_a_sum_to_zero():
    random = np.random.default_rng(0)
    y, ones = 5 + np.cumsum(random.normal(size=60)) + random.normal(size=60), np.ones(60)
    with pytest.raises(ValueError, match="constrain"):
        jg.LinearGaussian(jg.random_walk(60), None, 1.0, covariates=ones)

    def free(p):
        return jg.LinearGaussian(jg.random_walk(60, jnp.exp(p)), None, 1.0)

    def centred(p):
        return jg.LinearGaussian(jg.random_walk(60, jnp.exp(p)).constrain(ones), None, 1.0, ones)

    first, second = (jg.fit(build, y, 0.5, progress=False) for build in (free, centred))
    assert_allclose(first.params, second.params, atol=0.01)
    assert first.coefficients.shape == (0,)
    assert_allclose(second.coefficients, y.mean())


PLACES = np.array([0.3, 1.0, 1.2, 2.9, 3.4, 6.0, 6.5, 8.1])


def walk_precision(places, order, period=None):
    """By finite elements: the stiffness G, or G C⁻¹ G for the lumped mass C of the inner nodes."""
    size = len(places)
    G, mass = np.zeros((size, size)), np.zeros(size)
    for k, gap in enumerate(np.diff(places if period is None else [*places, places[0] + period])):
        ends = [k, (k + 1) % size]
        G[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / gap
        mass[ends] += gap / 2
    inner = slice(None) if period else slice(1, -1)
    return G if order == 1 else G[inner].T @ (G[inner] / mass[inner, None])


@pytest.mark.parametrize(("order", "period"), [(1, None), (2, None), (1, 9.0), (2, 9.0)])
def test_a_walk_on_uneven_places(order, period):
    Q, options = walk_precision(PLACES, order, period), {"order": order, "cyclic": period or False}
    C, flat = np.linalg.pinv(Q, 1e-10), 1 if period else order
    field = jg.random_walk(PLACES, 0.5, **options)
    precision = field.precision

    @jax.jit
    def facts(Q):
        root = Q._inverse_root()._dense()
        return Q._dense(), root @ root.T, jg.logdet(Q).value, Q._null_space()._dense()

    logdet = np.log(4 * np.linalg.eigvalsh(Q)[flat:]).sum()
    for found, expected in zip(facts(precision), (4 * Q, C / 4, logdet, Q @ C), strict=True):
        assert_allclose(found, expected, atol=1e-9)
    typical = stats.gmean(np.diag(C))
    for unit in (1e-6, 1.0, 1e9):
        options["cyclic"] = unit * period if period else False
        scaled = jg.random_walk(unit * (PLACES + 100), 0.5, scaled=True, **options)
        assert_allclose(facts(scaled.precision)[1], C / typical / 4, atol=1e-9)


@pytest.mark.parametrize("size", [3, 4, 7])
def test_a_count_and_even_places_close_a_ring_alike(size):
    ring = scipy.linalg.circulant([2, -1, *[0] * (size - 3), -1])
    y, S = np.cos(np.arange(size)), np.linalg.inv(ring @ ring + np.eye(size))
    for given, sigma in ((size, 1.0), (4 * np.arange(size), 1 / 8)):
        field = jg.random_walk(given, sigma, order=2, cyclic=True)
        found = jg.LinearGaussian(field, None, 1.0).predict(y, None)
        assert_allclose([found.mean, found.sd], [S @ y, np.diag(S) ** 0.5], atol=1e-9)


def test_a_long_walk_is_scaled_exactly():
    """In the limit, the variance of a ring of unit length is 1/12 or 1/720 everywhere."""
    for order, variance in ((1, 1 / 12), (2, 1 / 720)):
        options = {"order": order, "cyclic": True}
        plain, scaled = (jg.random_walk(10**5, scaled=x, **options).precision for x in (0, 1))
        change = (scaled.base.logdet - plain.base.logdet) / (10**5 - 1)
        assert np.exp(change) == pytest.approx(variance * 1e5 ** (2 * order - 1), rel=1e-6)


@pytest.mark.parametrize(
    ("times", "rho"), [(PLACES, 0.8), (np.array([1, 2, 4, 7, 8, 9, 20, 21]), -0.6)]
)
def test_ar1_at_uneven_times(times, rho):
    lags = abs(np.subtract.outer(times, times))

    @jax.jit
    def facts(rho):
        Q = jg.ar1(times, rho, 2.0).precision
        root = Q._inverse_root()._dense()
        slope = jax.grad(lambda rho: jg.logdet(jg.ar1(times, rho).precision).value)(rho)
        return Q._dense(), Q._diagonal(), root @ root.T, jg.logdet(Q).value, slope

    Q = np.linalg.inv(C := 4 * rho**lags)
    expected = Q, np.diag(Q), C, np.linalg.slogdet(Q)[1], -np.sum(Q * lags * C / rho)
    for found, exact in zip(facts(rho), expected, strict=True):
        assert_allclose(found, exact, atol=1e-9)


def test_whole_gaps_have_derivatives_at_no_correlation():
    bend = jax.jit(jax.hessian(lambda rho: jg.logdet(jg.ar1([0, 1, 3], rho).precision).value))
    assert bend(0.0) == pytest.approx(2)  # from -log(1 - rho²) - log(1 - rho⁴)


def test_a_ring_on_the_iterative_route():
    Q = walk_precision(PLACES, 2, 9.0) + np.eye(8)
    ring = jg.random_walk(PLACES, order=2, cyclic=9.0).precision
    found = jg.solve(ring + jg.identity(8), PLACES, method="iterative")
    assert_allclose(found.value, np.linalg.solve(Q, PLACES), 1e-5)


def test_uneven_series_in_a_saved_model(tmp_path):
    walk = jg.random_walk(PLACES, 0.5, order=2, cyclic=9.0).constrain(np.ones(8))
    model = jg.LinearGaussian([walk, jg.ar1(PLACES, 0.6)], [None, None], 0.3)
    jg.save(tmp_path / "model", model)
    model, y = jg.load(tmp_path / "model"), np.sin(PLACES)
    C = np.linalg.pinv(4 * walk_precision(PLACES, 2, 9.0), 1e-10)
    C += 0.6 ** abs(np.subtract.outer(PLACES, PLACES))
    S = C + 0.09 * np.eye(8)
    exact = stats.multivariate_normal(cov=S).logpdf(y)
    reference.assert_within_error(model.log_likelihood(y, KEY), exact)
    assert_allclose(model.predict(y, [None, None], KEY).mean, C @ np.linalg.solve(S, y), atol=1e-3)


def test_dates_count_in_days():
    days = np.array([0, 1, 5, 40])
    dates = (np.datetime64("2020-01-01") + days.astype("m8[D]")).astype("M8[ns]")
    for make in (jg.random_walk, lambda times: jg.ar1(times, -0.5)):
        assert all(map(np.array_equal, *(jax.tree.leaves(make(x)) for x in (dates, days))))


def test_a_count_with_uneven_levels_is_warned_of():
    years = [2003, 2004, 2005, 2015]
    A, months = jg.indicators(years), np.arange("2020-01", "2020-05", dtype="M8[M]").astype("M8[D]")
    crossed = jg.separable(jg.ar1(4, 0.5), jg.iid(4)), jg.row_kron(A, A)
    summed = {"a": jg.iid(4), "b": jg.random_walk(4, scaled=True)}, {"a": A, "b": A}
    for parts in ((jg.random_walk(4).constrain(np.ones(4)), A), crossed, summed):
        with pytest.warns(UserWarning, match="2005 is followed by 2015"):
            jg.LinearGaussian(*parts, 1.0)
    for field in (jg.iid(4), jg.random_walk(years), jg.ar1(np.arange(4), 0.5)):
        jg.LatentGaussian(field, A, jg.poisson())
    jg.LinearGaussian(jg.random_walk(4), jg.indicators(months), 1.0)
    # Two data leave 2005 a variance of 2 / 3, and each further year adds one.
    model = jg.LinearGaussian(jg.random_walk(years), A, 1.0)
    assert model.predict([np.nan, 0, 0, np.nan], None).sd[3] ** 2 == pytest.approx(2 / 3 + 10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.random_walk([1, 3, 3, 4]), "3 is followed by 3"),
        (lambda: jg.ar1(np.uint8([2, 1]), 0.5), "2 is followed by 1"),
        (lambda: jg.ar1([0, np.nan], 0.5), "finite"),
        (lambda: jg.ar1(PLACES, -0.5), "negative"),
        (lambda: jg.random_walk([1, 2], order=2), "three or more"),
        (lambda: jg.random_walk(PLACES, cyclic=True), "Give the period"),
        (lambda: jg.random_walk([0, 6, 24], cyclic=24), "span of 24"),
    ],
)
def test_bad_times_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
