"""Several virtual CPU devices give one device's results; and everything lowers for accelerators."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question
from tests import reference as ref

pytestmark = pytest.mark.cpu
KEY = jax.random.key(0)
K = ref.shifted(ref.laplacian((36, 30)), 0.3)
LINE = jg.Grid(1040)
Y = np.where(
    np.arange(1040) % 100 < 80,
    np.sin(np.arange(1040) / 9) + np.cos(np.arange(1040) ** 2) / 3,
    np.nan,
)


def on_a_line(p):
    field = jg.matern(LINE, jnp.exp(p[0]), 1.0)
    return jg.LinearGaussian(field, None, jnp.exp(p[1]), method="iterative")


@pytest.mark.slow
def test_shared_probes_and_draws_are_those_of_one_device():
    def results(shift, devices):
        Q = jg.as_operator(K) + shift * jg.identity(1080)
        options = {"method": "iterative", "devices": devices}
        value, slope = jax.value_and_grad(
            lambda t: jg.logdet(Q + t * jg.identity(1080), KEY, probes=48, **options).value
        )(0.0)
        variances = jg.inverse_diagonal(Q, KEY, probes=20, **options).value
        return value, slope, variances, jg.draw(Q, KEY, 7, **options).value

    for shared, alone in zip(results(0.1, jax.devices()[:3]), results(0.1, None), strict=True):
        assert len(shared.sharding.device_set) == 3
        assert_allclose(shared, alone, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_draws_on_a_split_grid_can_be_shared_too():
    def draws(devices):
        Q = jg.matern(jg.Grid((48, 24), devices=devices), 7.0, 1.0).precision
        P = Q + jg.diagonal(np.arange(1152) % 2)
        return jg.draw(P, KEY, 8, devices=devices, method="iterative").value

    assert_allclose(draws(4), draws(None), atol=1e-3)


@pytest.mark.slow
def test_a_shared_fit_and_prediction_are_those_of_one_device():
    start = np.array([3.0, -1.0])
    shared, alone = (jg.fit(on_a_line, Y, start, KEY, devices=d, progress=False) for d in (4, 1))
    assert_allclose(shared.params, alone.params, atol=1e-7)
    assert_allclose(alone.predict(None, KEY, devices=4).sd, alone.predict(None, KEY).sd, 1e-7)


def largest_gather(function, *arguments):
    """The most numbers that a collective other than a halo exchange delivers."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    assert "collective-permute" in text
    results = re.findall(r"= (.*?) all-(?:gather|reduce|to-all)(?:-start)?\(", text)
    shapes = [list(map(int, s.split(","))) for s in re.findall(r"\[([\d,]+)\]", " ".join(results))]
    coarsest = [shape for shape in shapes if len(shape) == 2 and shape[0] == shape[1] <= 750]
    return max((np.prod(shape) for shape in shapes if shape not in coarsest), default=0)


@pytest.mark.parametrize(
    "boundary", ["reflecting", pytest.param("periodic", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_grid_in_slabs_exchanges_halos_only(boundary):
    shape = (128, 40)
    seen, b = ref.clouds(shape), np.random.default_rng(0).normal(size=5120)
    field = jg.matern(jg.Grid(shape, boundary=boundary, devices=4), 9.0, 1.0)
    P = field.precision + jg.diagonal(25.0 * seen)
    whole = jg.matern(jg.Grid(shape, boundary=boundary), 9.0, 1.0).precision + jg.diagonal(
        25.0 * seen
    )
    found, expected = jg.solve(P, b, method="iterative"), jg.solve(whole, b, method="iterative")
    assert ref.relative_error(found.value, expected.value) < 1e-6
    assert found.iterations <= expected.iterations + 2
    assert found.value.addressable_shards[0].data.shape == (1280,)
    for level in prepare(P, Question.SOLVE, MATRIX_FREE).preconditioner.levels[:2]:
        assert (
            level.matrix.coefficients.addressable_shards[0].data.shape[1] * 4
            == level.matrix.shape[0]
        )
    large = jg.matern(jg.Grid((512, 400), boundary=boundary, devices=4), 9.0, 1.0).precision
    arguments = large + jg.diagonal(np.ones(512 * 400)), np.ones(512 * 400)
    assert largest_gather(lambda P, b: P @ b, *arguments) == 0
    # Set-up and cycle gather less than the second level's 52,000 nodes.
    assert (
        largest_gather(lambda P, b: jg.solve(P, b, method="iterative").value, *arguments) < 40_000
    )
    assert_allclose(pickle.loads(pickle.dumps(field)).precision @ b, field.precision @ b)


@pytest.mark.slow
def test_a_grid_in_slabs_takes_scattered_points_and_is_not_gathered():
    def model(shape, devices):
        grid = jg.Grid(shape, devices=devices)
        field = jg.matern(grid, 9.0, 1.0)
        return jg.LinearGaussian(field, grid.projector(points), 0.3, method="iterative")

    points = np.random.default_rng(0).uniform(0, [127, 39], (300, 2))
    y = np.sin(points / 6).sum(axis=1)
    mean = model((128, 40), 4).condition(y).mean
    assert ref.relative_error(mean, model((128, 40), None).condition(y).mean) < 1e-6
    assert mean.addressable_shards[0].data.shape == (1280,)
    large = model((512, 400), 4)
    assert largest_gather(lambda: large.condition(y).mean) < 40_000


@pytest.mark.slow
def test_a_fit_on_a_grid_in_slabs_is_that_on_one_device():
    def fit_on(devices):
        grid = jg.Grid((64, 40), devices=devices)

        def build(p):
            field = jg.matern(grid, jnp.exp(p[0]), 1.0)
            return jg.LinearGaussian(field, None, jnp.exp(p[1]), method="iterative")

        return jg.fit(build, y, np.array([1.5, -1.0]), KEY, progress=False)

    y = jg.LinearGaussian(jg.matern(jg.Grid((64, 40)), 7.0, 1.0), None, 0.2).sample(KEY)
    y = np.where(ref.clouds((64, 40)), y, np.nan)
    slabs, whole = fit_on(4), fit_on(None)
    assert np.all(np.abs(slabs.params - whole.params) < 0.1 * whole.stderr)
    assert_allclose(slabs.predict(None, KEY).sd, whole.predict(None, KEY).sd, 0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.draw(K, KEY, devices=9), "JAX has 4"),
        (lambda: jg.draw(K, KEY, devices=["cpu"]), r"items of jax.devices\(\)"),
        (lambda: jg.Grid((30, 30), devices=4), "Add 2 to it"),
    ],
)
def test_bad_devices_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def assert_lowers(function, *arguments):
    for platform in ("cuda", "tpu"):
        module = jax.export.export(jax.jit(function), platforms=[platform])(
            *arguments
        ).mlir_module()
        assert "stablehlo.while" in module
        assert "callback" not in module and "lapack" not in module


@pytest.mark.slow
def test_every_verb_and_its_gradient_lower_for_accelerators():
    with jax.enable_x64(False):
        base, b = jg.as_operator(K.astype(np.float32)), np.ones(1080, np.float32)

        def verbs(shift):
            Q = base + shift * jg.identity(1080)
            results = [
                jg.solve(Q, b, preconditioner="multigrid"),
                jg.solve_shifted(Q, b, [0.5, 2.0]),
                jg.matrix_function(Q, "log", b),
                jg.logdet(Q, KEY, method="iterative"),
                jg.draw(Q, KEY, method="iterative"),
                jg.inverse_diagonal(Q, KEY, method="iterative"),
                jg.function_diagonal(Q, "sqrt", KEY),
            ]
            return sum(result.value.sum() for result in results)

        assert_lowers(jax.value_and_grad(verbs), 0.1)


@pytest.mark.slow
def test_the_steps_of_a_fit_and_of_the_chain_lower_for_accelerators():
    def model():
        p = numpyro.sample("p", dist.Normal(jnp.array([3.0, -1.0]), 0.1).to_event(1))
        numpyro.sample("y", distribution(on_a_line(p)), obs=Y)

    with jax.enable_x64(False):
        assert_lowers(jax.grad(lambda p: on_a_line(p).log_prob(Y, KEY)), jnp.array([3.0, -1.0]))
        kernel = DeterminantFree(model)
        leaves, structure = jax.tree.flatten(kernel.init(jax.random.PRNGKey(0), 10))
        assert_lowers(
            lambda x: jax.tree.leaves(kernel.sample(structure.unflatten(x), (), {})), leaves
        )
