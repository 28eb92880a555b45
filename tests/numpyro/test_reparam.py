"""`NonCentered` on sites that hold several copies of a field."""

import contextlib

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density

import jaxgmrf as jg
from jaxgmrf.numpyro import NonCentered, distribution

FIELD = jg.ar1(10, 0.3, mean=2.0)
COVARIANCE = np.linalg.inv(FIELD.precision @ np.eye(10))


@pytest.mark.parametrize(
    ("plates", "copies", "events"),
    [((), (3,), 1), ((), (3,), 0), ((), (2, 3), 1), ((3, 2), (), 0), ((2,), (3,), 1)],
)
def test_copies_have_the_shape_and_the_posterior_of_the_centred_site(plates, copies, events):
    def model(y=None):
        with contextlib.ExitStack() as stack:
            for number, size in enumerate(plates):
                stack.enter_context(numpyro.plate(f"plate {number}", size))
            x = numpyro.sample("x", distribution(FIELD).expand(copies).to_event(events))
        numpyro.sample("y", dist.Normal(x, 1).to_event(x.ndim), obs=y)

    white_model = handlers.reparam(model, {"x": NonCentered()})
    centred, sites = (handlers.trace(handlers.seed(m, 0)).get_trace() for m in (model, white_model))
    assert sites["x"]["value"].shape == centred["x"]["value"].shape
    assert sites["x_white"]["fn"].batch_shape == centred["x"]["fn"].batch_shape

    y, shape = centred["y"]["value"], sites["x_white"]["value"].shape

    def at(white):
        density, trace = log_density(white_model, (y,), {}, {"x_white": white.reshape(shape)})
        return density, trace["x"]["value"].ravel()

    # The posterior of the white noise is Gaussian, so derivatives at one point give all of it.
    zero = np.zeros(np.prod(shape))
    gradient, root = jax.jit(jax.jacfwd(at))(zero)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(lambda white: at(white)[0]))(zero))
    exact = np.kron(np.eye(y.size // 10), np.linalg.inv(np.linalg.inv(COVARIANCE) + np.eye(10)))
    assert_allclose(root @ covariance @ root.T, exact, atol=1e-8)
    assert_allclose(at(covariance @ gradient)[1], 2 + exact @ (y.ravel() - 2), atol=1e-8)
