"""The integration over parameters, on densities whose moments are known."""

import numpy as np
import pytest
from scipy import special

from jaxgmrf.nested.exploration import Explorer, Point


def log_gamma(shapes):
    """Skewed, with an exponential tail and a wall; mixed so that no axis is special."""
    shapes = np.array(shapes, float)
    mix = np.eye(len(shapes)) + 0.6 * np.tri(len(shapes), k=-1)
    back = np.linalg.inv(mix)
    density = lambda t: np.sum(shapes * (back @ t) - np.exp(back @ t))  # noqa: E731
    variances = mix**2 @ special.polygamma(1, shapes)
    volume = special.gammaln(shapes).sum()
    return density, mix @ np.log(shapes), mix @ special.digamma(shapes), variances**0.5, volume


def banana():
    density = lambda t: -(t[0] ** 2 + (t[1] - 0.4 * t[0] ** 2) ** 2) / 2  # noqa: E731
    return density, np.zeros(2), np.array([0, 0.4]), np.sqrt([1, 1.32]), np.log(2 * np.pi)


def funnel():
    density = lambda t: -(t[0] ** 2 + t[1] ** 2 * np.exp(-0.7 * t[0]) + 0.7 * t[0]) / 2  # noqa: E731
    sds = np.array([1, np.exp(0.7**2 / 4)])
    return density, np.array([-0.35, 0]), np.zeros(2), sds, np.log(2 * np.pi)


DENSITIES = {
    "nearly normal": log_gamma([400, 900, 200]),
    "exponential": log_gamma([1]),
    "skewed": log_gamma([1.5, 4, 30]),
    "six": log_gamma([3, 8, 20, 50, 50, 9]),
    "twelve": log_gamma([15] * 12),
    "banana": banana(),
    "funnel": funnel(),
}


def explore(density, mode, values=True, fails=lambda _: False, correction=lambda _: 0.0):
    def slope(theta, f=density):
        return np.array([f(theta + h) - f(theta - h) for h in 1e-4 * np.eye(len(mode))]) / 2e-4

    def evaluate(theta):
        value = density(theta) if values else np.nan
        point = Point(theta, value, slope(theta), 0 * theta, correction(theta), None)
        return None if fails(theta) else point

    covariance = np.linalg.inv(-slope(mode, slope))
    explorer = Explorer(evaluate, lambda thetas: np.zeros(len(thetas)), 0.003)
    return explorer.run(evaluate(mode), covariance)


@pytest.mark.parametrize("values", [True, False], ids=["values", "gradients alone"])
@pytest.mark.parametrize("name", DENSITIES)
def test_the_moments_and_the_volume(name, values):
    density, mode, mean, sd, volume = DENSITIES[name]
    found = explore(density, mode, values)
    centre, covariance = found.cloud.moments()
    assert not found.faults
    assert np.all(abs(centre - mean) < 0.04 * sd)
    np.testing.assert_allclose(np.diagonal(covariance) ** 0.5, sd, rtol=0.04)
    assert found.cloud.log_volume + density(mode) == pytest.approx(volume, abs=0.025 * len(mode))
    nodes = np.array([point.theta for point in found.points])
    assert np.all(abs(found.weights @ nodes - mean) < 0.06 * sd)
    assert (len(nodes) == 7) == (name == "nearly normal" and not values)


@pytest.mark.parametrize(
    ("density", "mode"),
    [log_gamma([15] * 8)[:2], (lambda t: np.sum(9 * t - np.exp(t)), np.log([9] * 4))],
    ids=["mixed axes", "tied axes"],
)
def test_rounding_does_not_decide_where_it_looks_or_whether_it_settles(density, mode):
    def nodes(seed):
        random = np.random.default_rng(seed)
        found = explore(lambda t: density(t) * (1 + 2e-16 * random.normal()), mode, values=False)
        assert not found.faults
        return np.array([point.theta for point in found.points])

    first = nodes(0)
    for seed in (1, 2, 3):
        np.testing.assert_allclose(nodes(seed), first, atol=0.01)


def test_a_heavy_tail_beyond_the_first_points_is_followed():
    def density(t):
        along = np.logaddexp(-(t[0] ** 2) / 2, -2.5 - 0.9 * np.hypot(t[0] - 1, 1))
        return along - (t[1] - 0.7 * t[0]) ** 2 / 0.2

    line = np.linspace(-25, 25, 2001)
    weights, values = special.softmax(density([line, 0.7 * line])), np.exp(line / 5)
    cloud = explore(density, np.zeros(2)).cloud
    found = np.cov(np.exp(cloud.thetas[:, 0].clip(-99, 99) / 5), aweights=cloud.weights, ddof=0)
    assert found**0.5 == pytest.approx(np.cov(values, aweights=weights, ddof=0) ** 0.5, rel=0.04)


def test_a_correction_moves_the_posterior_beyond_the_first_points():
    found = explore(lambda t: -t @ t / 2, np.zeros(2), correction=lambda t: 5 * t[0])
    np.testing.assert_allclose(found.cloud.moments()[0], [5, 0], atol=0.03)
    nodes = np.array([point.theta for point in found.points])
    np.testing.assert_allclose(found.weights @ nodes, [5, 0], atol=0.05)
    assert found.tilt > 3


@pytest.mark.parametrize(("edge", "reported"), [(1.0, True), (4.5, False)])
def test_failures_are_reported_only_where_there_is_mass(edge, reported):
    density, mode, *_ = banana()
    found = explore(density, mode, fails=lambda theta: theta[0] > edge)
    assert any("solves failed" in fault for fault in found.faults) == reported


def test_an_improper_posterior_is_reported():
    assert explore(lambda t: -np.log1p(t @ t) / 4, np.zeros(1)).faults
