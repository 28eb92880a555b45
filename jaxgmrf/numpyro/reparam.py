"""The non-centred form of a latent field."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.reparam import Reparam

from jaxgmrf._status import enforce
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.numpyro.sites import Gaussian
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question


class NonCentered(Reparam):
    """Samples the white noise behind a field, which mixes better where the data say little.

    Use it as `numpyro.handlers.reparam(model, {"x": NonCentered()})`. The site "x" becomes a
    deterministic function of the new site "x_white", and no determinant is needed.

    Raises:
        TypeError: when the model runs, if the site is observed or is not a `GMRF`'s distribution.
        ValueError: when the model runs, if the field has flat directions.
    """

    def __call__(self, name: str, fn: Any, obs: Array | None) -> tuple[None, Array]:
        fn, copies, event_dim = self._unwrap(fn)
        if obs is not None or not isinstance(fn, Gaussian) or not isinstance(fn.model, GMRF):
            raise TypeError(f"NonCentered needs a latent site with a field's distribution: {name}.")
        field, precision = fn.model, fn.model.precision
        if (null := precision._null_space()) is not None and null.flat.shape[1]:
            raise ValueError(
                f"The field {name} has flat directions, which white noise cannot give. Constrain "
                "them, and add an intercept or a trend to the model."
            )
        # A factor would give another field for the same noise than stored chains had.
        sampler, size = prepare(precision, Question.DRAW, MATRIX_FREE), field.size
        unit = dist.Normal(jnp.zeros((), precision.dtype)).expand((*copies, sampler.noise_size))
        white = numpyro.sample(f"{name}_white", unit.to_event(event_dim))
        columns = white.reshape(-1, sampler.noise_size).T
        found = sampler.draw(columns, precise_tolerance(precision.dtype, size))
        draws = enforce(found.x, found.status, "The draw")
        return None, field.mean + draws.T.reshape(*white.shape[:-1], size)
