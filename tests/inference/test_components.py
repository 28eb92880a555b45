import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.numpyro import auxiliary
from jaxgmrf.numpyro.sites import Site
from jaxgmrf.problem.binding import unbound
from jaxgmrf.problem.gauges import gauge_distance, gauges
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.request import Question, Request
from tests import reference as ref

KEY = jax.random.key(0)
random = np.random.default_rng(0)
GRID = jg.Grid((10, 10))
POINTS, GROUPS = random.uniform(0, 9, (100, 2)), random.integers(6, size=100)
Y = 2 + np.sin(POINTS).sum(axis=1) + GROUPS / 3 + 0.3 * random.normal(size=100)
A = {"field": GRID.projector(POINTS), "groups": jg.indicators(GROUPS)}
C = ref.general_matern_covariance(GRID, 4.0, 1.0)
ONES, PATH = np.ones((100, 1)), ref.laplacian((6,)).toarray()
OTHERS = {
    "independent": (lambda: jg.iid(6, 0.7), 0.49 * np.eye(6)),
    "a bare matrix": (
        lambda: jg.GMRF(sp.csr_array(PATH + np.eye(6))),
        np.linalg.inv(PATH + np.eye(6)),
    ),
    "constrained": (lambda: jg.random_walk(6).constrain(np.ones(6)), np.linalg.pinv(PATH)),
    "a covariance": (lambda: jg.GMRF.from_covariance(PATH + np.eye(6)), PATH + np.eye(6)),
}


@pytest.mark.parametrize(
    "other", [pytest.param(n, marks=[pytest.mark.slow] * (n != "independent")) for n in OTHERS]
)
@pytest.mark.slow
def test_a_field_plus_groups_plus_an_intercept(other):
    make, covariance = OTHERS[other]
    model = jg.LinearGaussian({"field": jg.matern(GRID, 4.0, 1.0), "groups": make()}, A, 0.3, ONES)
    design = np.hstack([ref.dense(part) for part in A.values()])
    joint = scipy.linalg.block_diag(C, covariance)
    signal = design @ joint @ design.T
    S = signal + 0.09 * np.eye(100)

    @jax.jit
    def results(model):
        total, groups = model.predict(Y, A, covariates=ONES), model.predict(Y, {"groups": None})
        return model.log_prob(Y), total, groups, model.split(model.condition(Y).mean)["groups"]

    value, total, groups, from_joint = results(model)
    assert_allclose(value, ref.gaussian_log_density(Y, S, ONES), 1e-7)
    assert_allclose(
        [total.mean, total.sd], ref.kriging(S, signal, signal.diagonal(), Y, ONES, ONES), 1e-5
    )
    expected = ref.kriging(S, joint[100:] @ design.T, covariance.diagonal(), Y, ONES, 0 * ONES[:6])
    assert_allclose([groups.mean, groups.sd, from_joint], [*expected, expected[0]], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "sum to zero"])
@pytest.mark.usefixtures("matrix_free")
def test_intrinsic_components_on_the_iterative_path(kind):
    size, steps = 1010, random.integers(6, size=1010)
    y = np.sin(np.arange(size) / 20) + steps + 0.3 * random.normal(size=size)
    line = ref.laplacian((size,)).toarray()
    graph = jg.Graph(sp.csr_array(line < 0))
    walk = jg.random_walk(6) if kind == "flat" else jg.random_walk(6).constrain(np.ones(6))
    X, designs = np.ones((size, 1)), [None, jg.indicators(steps)]
    model = jg.LinearGaussian(
        [jg.icar(graph, 50.0), walk], designs, 0.3, None if kind == "flat" else X
    )
    Z = np.eye(6)[steps]
    signal = np.linalg.pinv(50 * line, hermitian=True) + Z @ np.linalg.pinv(PATH) @ Z.T
    S = signal + 0.09 * np.eye(size)
    found = model.predict(y, designs, KEY, covariates=None if kind == "flat" else X)
    mean, sd = ref.kriging(S, signal, signal.diagonal(), y, X, X)
    assert_allclose(found.mean, mean, atol=1e-4)
    ref.assert_errors_hold(found.sd, found.sd_stderr, sd)
    assert ref.relative_error(found.sd, sd) < 0.09
    expected = ref.gaussian_log_density(y, S, X / (6**0.5 if kind == "flat" else 1))
    ref.assert_within_error(model.log_likelihood(y, KEY, probes=128), expected)


@pytest.mark.slow
def test_counts_take_several_fields_too():
    fields, counts = (
        {"field": jg.matern(GRID, 4.0, 1.0), "groups": jg.iid(6, 0.7)},
        np.round(Y).clip(0),
    )
    joint = np.linalg.inv(scipy.linalg.block_diag(C, 0.49 * np.eye(6)))
    whole = jg.LatentGaussian(
        jg.GMRF(joint), np.hstack([*map(ref.dense, A.values())]), jg.poisson()
    )
    found = jg.LatentGaussian(fields, A, jg.poisson()).predict(counts, {"groups": None})
    assert_allclose(found.mean, whole.condition(counts).mean[100:], 1e-5)


@pytest.mark.slow
def test_replicates_share_parameters_and_have_coefficients_of_their_own():
    design, X = ref.dense(A["field"]), np.column_stack([ONES, POINTS[:, 0]])

    def covariance(p):
        return np.exp(2 * p[0]) * design @ C @ design.T + np.exp(2 * p[1]) * np.eye(100)

    def build(p):
        return jg.LinearGaussian(jg.matern(GRID, 4.0, jnp.exp(p[0])), A["field"], jnp.exp(p[1]), X)

    def exact(p):
        return sum(float(ref.gaussian_log_density(row, covariance(p), X)) for row in y)

    y = (
        random.normal(size=(5, 100)) @ np.linalg.cholesky(covariance([0, -1])).T
        + np.arange(5)[:, None]
    )
    fit = jg.fit(build, y, np.array([1.0, 1.0]), progress=False)
    p, steps = np.asarray(fit.params), 1e-3 * np.eye(2)
    slopes = np.array([exact(p + h) - exact(p - h) for h in steps]) / 2e-3
    hessian = (
        np.array(
            [
                [
                    exact(p + a + b) - exact(p + a - b) - exact(p - a + b) + exact(p - a - b)
                    for a in steps
                ]
                for b in steps
            ]
        )
        / 4e-6
    )
    assert np.abs(slopes * fit.stderr).max() < 0.15
    assert_allclose(fit.stderr, np.linalg.inv(-hessian).diagonal() ** 0.5, 0.1)
    S, found = covariance(p), fit.predict(A["field"], covariates=X)
    assert_allclose(
        fit.coefficients,
        np.linalg.solve(X.T @ np.linalg.solve(S, X), X.T @ np.linalg.solve(S, y.T)).T,
        1e-5,
    )
    signal = S - np.exp(2 * p[1]) * np.eye(100)
    assert_allclose(
        [found.mean[3], found.sd[3]], ref.kriging(S, signal, signal.diagonal(), y[3], X, X), 1e-5
    )


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        (A["field"], "must be a dict of designs"),
        ({"field": A["field"]}, r"no design for \['groups'\]"),
        ({**A, "other": None}, r"names \['other'\]"),
        ({**A, "groups": None}, "need the same rows"),
        ({**A, "groups": A["field"]}, r"A\['groups'\] has shape"),
    ],
)
def test_bad_designs_are_named(designs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.LinearGaussian({"field": jg.iid(100), "groups": jg.iid(6)}, designs, 1.0)


def field_and_groups(designs=A):
    fields = {"field": jg.matern(GRID, 4.0, 1.0), "groups": jg.iid(6, 0.7)}
    return jg.LinearGaussian(fields, designs, 0.3, covariates=ONES)


def test_named_fields_are_never_matched_by_position():
    for designs in (list(A.values()), field_and_groups().A):
        with pytest.raises(TypeError, match="must be a dict"):
            field_and_groups(designs)


def test_new_observations_cannot_lose_the_covariates():
    with pytest.raises(ValueError, match="pass covariates="):
        field_and_groups().predict(Y, {"field": None}, noise=True)


def test_a_model_is_a_dataclass_that_can_be_replaced():
    changed = dataclasses.replace(field_and_groups(), noise_sd=0.5)
    assert changed.noise_sd == 0.5 and list(changed.split(np.zeros(106))) == ["field", "groups"]
    counts = jg.LatentGaussian(jg.iid(6), None, jg.poisson())
    assert dataclasses.replace(counts, A=A["groups"]).size == 100


def loaded(loading):
    """A sum whose gauges hardly see the sign of the loading."""
    designs = [None, jg.diagonal(jnp.where(np.arange(100) % 2, loading, 1.0)) @ A["groups"]]
    model = jg.LinearGaussian([jg.iid(100), jg.iid(6)], designs, 0.3, method="iterative")
    return unbound(model).observed()


def in_a_fit(loadings):
    workspace = Workspace(loaded(1.0).marginal, Request())
    for loading in loadings:
        workspace = workspace.successor(loaded(loading).marginal)
        yield workspace.route("system", Question.SOLVE).reusable()


def in_a_chain(loadings):
    @jax.jit
    def renewed(anchor, loading):
        return auxiliary.renew_anchor(anchor, Site(loaded(loading), Y[None]), anchor.solutions, 2.0)

    anchor = auxiliary.blank_anchor(Site(loaded(1.0), Y[None]))
    for loading in loadings:
        yield (anchor := renewed(anchor, loading)).preconditioners["system"]


@pytest.mark.parametrize("preconditioners", [in_a_fit, in_a_chain])
def test_the_preconditioner_of_a_sum_follows_its_design(preconditioners):
    assert gauge_distance(*(gauges(loaded(x).marginal) for x in (1.0, -1.0))) < 0.5
    first, kept, rebuilt = preconditioners([1.0, 1.0001, -1.0])
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(kept)))
    signs = np.where(np.arange(100) % 2, -1, 1)[:, None]
    assert_allclose(ref.dense(rebuilt.other_factors), signs * np.eye(6)[GROUPS] / 0.3)
