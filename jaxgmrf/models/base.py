"""The methods that `LinearGaussian` and `LatentGaussian` share."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import warn
from jaxgmrf._compile import jit
from jaxgmrf._precision import marked_state, restore_state
from jaxgmrf._pytree import assign, is_traced
from jaxgmrf._records import Estimate
from jaxgmrf._slabs import is_long, slabwise
from jaxgmrf.fields.gmrf import GMRF, as_sample_shape
from jaxgmrf.inputs.columns import dense
from jaxgmrf.inputs.components import Components, is_zero, split
from jaxgmrf.inputs.covariates import CoefficientPrior, Covariates, flat_covariates
from jaxgmrf.inputs.images import data_of
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.linalg.logdet import MAX_PROBES, Options
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.conditioned import conditioned
from jaxgmrf.problem.solver import solver_for


class NoisyModel(abc.ABC):
    """Observations that are independent given η = A x + X β + offset, for a field x."""

    field: GMRF
    A: Operator
    _covariates: Covariates | None
    _components: Components | None
    method: str
    offset: Array | None
    coefficient_prior: CoefficientPrior | None
    #: The most axes that the data of a likelihood may have; None for any number of replicates.
    _most_axes: ClassVar[int | None]

    @property
    @abc.abstractmethod
    def _likelihood(self) -> Likelihood:
        """The distribution of each observation given η."""

    @abc.abstractmethod
    def _gaussian(self, y: Any, start: Array | None = None) -> tuple[Any, Array]:
        """The `LinearGaussian` and its data that match the posterior at its mode."""

    @property
    def covariates(self) -> Array | None:
        """X as an array. A large one that is mostly zeros is written out only when this is read."""
        if (found := vars(self).get("covariates")) is None:
            found = dense(self._covariates)
            if found is not self._covariates and not is_traced(found):
                assign(self, covariates=found)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in marked_state(self).items() if name != "covariates"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_state(self, state)
        if "covariates" in state:  # as an earlier release stored them
            assign(self, _covariates=vars(self).pop("covariates"))

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.A.shape[0]

    def log_prob(
        self, y: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES, devices: Any = None
    ) -> Array:
        """The log marginal likelihood of y: the value of `log_likelihood`.

        For a large model it and its derivatives are random estimates, so compare values by
        `log_likelihood`, which states their error. Under `jit`, asking for the gradient alone
        skips the costly value.

        Returns:
            A number for each row of y.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if a solve fails, or the mode is not found.
        """
        return self.log_likelihood(y, key, probes=probes, devices=devices).value

    @slabwise
    def log_likelihood(
        self,
        y: Any,
        key: Array | None = None,
        atol: float | None = None,
        *,
        probes: int = DEFAULT_PROBES,
        max_probes: int = MAX_PROBES,
        strict: bool = True,
        devices: Any = None,
    ) -> Estimate:
        """The log marginal likelihood of y, as an `Estimate` with its standard error.

        That is zero where the value is exact. The rows of y share one estimate, and so its error.
        For a `LatentGaussian` the value is Laplace's approximation, differentiable through the
        mode, and the error is that of the probes alone.

        Args:
            y: the data, of shape (..., size); for a `LatentGaussian`, one vector.
            key: a JAX random key; not needed where the value is exact.
            atol: if given, probes are added until 2 × `stderr` is within it. Not getting there
                with `max_probes` is a failure.
            probes: the number of random vectors to start with, and the number for derivatives.
            max_probes: the most probes to use for the sake of `atol`.
            strict: on failure, raise, or under a JAX transformation give NaN. If False, return the
                best value, with `converged` False.
            devices: JAX devices to share the probes among, or their number.

        Returns:
            An `Estimate`, with a value for each row of y.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if a solve fails, the mode is not found, or `atol` is not reached.
        """
        options = Options.for_density(self.method, key, atol, probes, max_probes, strict, devices)
        request = options.request.but(levels=True)
        solver = solver_for(self, data_of(self, y, self._most_axes), request)
        return solver.log_likelihood(key, options)[0]

    @slabwise
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Simulated data of shape (*shape, size), with field and coefficients from their priors.

        That holds for a fit's `model` too. For data like those that were fitted, pass the draws
        of `fit.sample(key, n).predict(...)` to the likelihood's `sample`.

        Returns:
            An array of that shape.

        Raises:
            ValueError: if the model has covariates with a flat prior.
        """
        if flat_covariates(self) is not None:
            raise ValueError(
                "Coefficients with a flat prior cannot be simulated. To simulate from a fit, draw "
                "eta = fit.sample(key, n).predict(model.A, covariates=model.covariates, "
                "offset=model.offset), and then likelihood.sample(other_key, eta), where for "
                "Gaussian data the likelihood is jg.normal(model.noise_sd). For a new field too, "
                "leave out the covariates, and pass X @ beta as the offset."
            )
        shape, (field_key, data_key) = as_sample_shape(shape), jax.random.split(key)
        count = math.prod(shape)
        eta = (self.A @ self.field.sample(field_key, count).T).T
        if (prior := self.coefficient_prior) is not None:
            coefficients = prior.sample(jax.random.fold_in(field_key, 1), count)
            eta += matmul(coefficients, dense(self._covariates).T)
        eta = eta if self.offset is None else eta + self.offset
        # Only a program can make its random numbers in slabs.
        simulate = _simulated_in_slabs if is_long(eta) else _simulated
        return simulate(self._likelihood, data_key, eta).reshape(*shape, self.size)

    @slabwise
    def condition(self, y: Any) -> GMRF:
        """The posterior of the field given y, with any coefficients integrated out.

        For several fields it is their joint posterior, whose vectors `split` takes apart. For a
        `LatentGaussian` it is the Gaussian approximation, centred on the mode.

        Returns:
            A `GMRF`.

        Raises:
            ConvergenceError: if a solve fails, or the mode is not found.
        """
        model, data = self._gaussian(y)
        return conditioned(model, data_of(model, data))

    def split(self, x: Any) -> dict:
        """For a sum of fields, a dict of each one's part of x, which has shape (..., nodes).

        Returns:
            A dict of arrays, by the fields' names.

        Raises:
            TypeError: if the model has a single field.
        """
        return split(self._components, x)

    def _warn_of_omissions(
        self, A_new: Any, covariates: Any, offset: Any, noise: Any = False
    ) -> None:
        """A term that a prediction leaves out by mistake may hold the whole mean."""
        fields = [] if self._components is None else self._components.left_out(A_new)
        is_bare = noise is False and all(x is None or is_zero(x) for x in (covariates, offset))
        if fields and is_bare and len(A_new) == 1 and next(iter(A_new.values())) is None:
            return  # this is how one asks for a field alone
        omitted = {f"the field {name!r}": f"{name!r}: 0 in A_new" for name in fields}
        if covariates is None and self._covariates is not None:
            omitted["the covariates"] = "covariates=0"
        own = self.offset
        if offset is None and own is not None and (is_traced(own) or np.asarray(own).any()):
            omitted["the model's offset"] = "offset=0"
        if omitted:
            warn(
                f"This prediction leaves out {' and '.join(omitted)}. Give each for the new rows, "
                f"or if that is meant, say so with {' and '.join(omitted.values())}."
            )


def _simulated(likelihood: Likelihood, key: Array, eta: Array) -> Array:
    return likelihood.sample(key, eta)


_simulated_in_slabs = jit(_simulated)
