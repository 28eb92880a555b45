"""The verb `fit`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxgmrf._checks import as_count, require_choice
from jaxgmrf._devices import as_devices
from jaxgmrf._host import to_host, to_jax
from jaxgmrf._progress import progress_bar
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import ConvergenceError
from jaxgmrf.fitting.maximised import starting_point
from jaxgmrf.fitting.search import Search, Step
from jaxgmrf.fitting.uncertainty import Uncertainty
from jaxgmrf.inputs.covariates import at_coefficients, count_coefficients
from jaxgmrf.inputs.images import data_of
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.objective.model_map import ModelMap
from jaxgmrf.objective.objective import Objective
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.results.advice import advice_on
from jaxgmrf.results.fit import Fit, History


def fit(
    build: Callable[[Any], Model],
    y: Any,
    init: Any,
    key: Array | None = None,
    *,
    constraints: Any = None,
    log_prior: Callable[[Any], Any] | None = None,
    coefficients: str = "integrated",
    optimizer: optax.GradientTransformation | None = None,
    probes: int | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    devices: Any = None,
) -> Fit:
    """Estimate parameters by maximum marginal likelihood (ML-II), or with a prior by MAP.

    It stops within 0.05 standard errors of the optimum for its probes. If it cannot, it warns
    and returns its last estimates with `converged` False. So it does if it is interrupted; to go
    on, pass the result's `params` as `init`.

    Args:
        build: a JAX function from parameters to a `LinearGaussian`, a `LatentGaussian`, or a
            `GMRF` that is observed directly.
        y: the data, as a vector or an image, with NaN where missing. Gaussian data may have a row
            for each independent replicate, which then gets coefficients of its own.
        init: starting values, as any pytree. They may be ten times off.
        key: a JAX random key for the probes; not needed where the likelihood is exact.
        constraints: NumPyro constraints, such as `{"range": constraints.positive}`, in a pytree
            like `init`. One constraint covers everything below it, and a dict may omit keys.
        log_prior: the log prior density of the parameters. The mode is sought in the parameters
            as given, with no Jacobian for the constraints.
        coefficients: "integrated" takes them out under their prior, which is REML for a flat one.
            "maximised" estimates them with the parameters, so that models with different
            covariates can be compared. An `optimizer` then sees the pair of the two.
        optimizer: any optax optimiser, which gets the gradient of the total negative log
            density. The default takes Newton-like steps and needs no learning rate, but makes
            a solve per parameter and step; with hundreds of parameters, try `optax.adam`.
            Parameters that it freezes count as constants, and get a standard error of zero.
        probes: the number of probes, rounded up to a multiple of 4. By default 32, and more if
            they would move an estimate by over 0.3 standard errors.
        max_steps: when to give up; 100 by default, or 2,000 with an `optimizer`.
        progress: whether to show a progress bar, on a terminal or in a notebook.
        devices: JAX devices to share the probes among, or their number.

    Returns:
        A `Fit`, which prints as a table.

    Raises:
        ValueError: if the data do not suit the model, or it is invalid at `init`.
        ConvergenceError: if a solve fails at `init`.

    Examples:
        >>> y = np.array([2.0, -2.0, 2.0, -2.0])
        >>> found = jg.fit(lambda log: jg.iid(4, jnp.exp(log)), y, 0.0, progress=False)
        >>> round(float(np.exp(found.params)), 1)
        2.0
    """
    if is_staging() or is_traced(y, init, key):
        raise TypeError("fit compiles its own steps, and cannot run under jit, vmap or grad.")
    require_choice(coefficients, "coefficients", ("integrated", "maximised"))
    parameters = own = Parameters(init, constraints)
    models = ModelMap(build, own.constrain, own.start)
    first, y, count = models.first, checked_data(models.first, y), len(own.start)
    if maximised := coefficients == "maximised" and count_coefficients(first) > 0:
        parameters = own.with_coefficients(*starting_point(first, y))
        first = at_coefficients(first, parameters.constrain(parameters.start)[1])

    def model_at(theta: Array) -> Model:
        if not maximised:
            return models.inline(theta)
        return at_coefficients(models.inline(theta[:count]), parameters.constrain(theta)[1])

    def log_density(theta: Array) -> Array:
        assert log_prior is not None
        return jnp.sum(jnp.asarray(log_prior(own.constrain(theta[:count])), theta.dtype))

    prior = None if log_prior is None else log_density
    objective = Objective(
        model_at, first, y, parameters, key, prior, as_devices(devices), levels=True
    )
    if not np.isfinite(objective.prior(np.asarray(parameters.start))[0]):
        raise ValueError("log_prior is not finite at init. Start inside the prior's support.")
    if max_steps is None:
        max_steps = 100 if optimizer is None else 2000
    budget = DEFAULT_PROBES if probes is None else -(-as_count(probes, "probes") // BATCH) * BATCH
    search = Search(objective, parameters, optimizer, budget, adapt=probes is None)

    with progress_bar("fit", progress, unit=" steps") as bar, objective.working():

        def report(step: Step) -> None:
            bar.set_postfix_str(f"{step.remaining:.3g} standard errors to go", refresh=False)
            bar.update()

        try:
            search.run(as_count(max_steps, "max_steps", 0), report)
            if search.trouble is None:
                search.polish(report)
        except (ConvergenceError, ValueError):
            models.check_start()
            raise
        except KeyboardInterrupt:
            if not search.steps:
                raise
            search.interrupt()
    model = models.final(own.cast(search.point.theta[:count]))
    found = _conclude(search, parameters, model, y, objective.exact, maximised)
    if not maximised:
        return found
    (params, estimates), (stderr, errors) = found.params, found.stderr
    history = dataclasses.replace(found.history, params=found.history.params[0])
    found = dataclasses.replace(found, params=params, stderr=stderr, history=history)
    return dataclasses.replace(found, coefficients=estimates, coefficient_stderr=errors)


def checked_data(model: Model, y: Any) -> Array:
    """Only Gaussian data may have replicates."""
    return data_of(model, y, 1 if isinstance(model, LatentGaussian) else 2)


def _doubt(weak: np.ndarray, parameters: Parameters, y: Array, cut_short: bool) -> str:
    """A sentence on the parameters that the data cannot decide, if there are any."""
    if not weak.any():
        return ""
    cause = "the likelihood is flat there, or greatest at a boundary"
    if np.nanmin(np.asarray(y)) == np.nanmax(np.asarray(y)):
        cause = "y is constant"
    elif cut_short:
        return ""
    listed = parameters.listed(weak)
    return f" The data do not identify {listed}: {cause}. Fix such a value, or add a prior."


@slabwise
def _conclude(
    search: Search, parameters: Parameters, model: Model, y: Array, exact: bool, maximised: bool
) -> Fit:
    point, steps = search.point, search.steps
    uncertainty = Uncertainty.of(point, search.curvature)
    doubt = _doubt(uncertainty.weak | search.runaways(), parameters, y, search.cut_short)
    if search.caveat:
        doubt += f" The standard errors are rough, from the average information: {search.caveat}."
    if search.trouble:
        message = f"The fit did NOT converge: {search.trouble}.{doubt}"
    else:
        message = f"Converged in {len(steps) - 1} steps.{doubt}"
    if search.trouble or doubt:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if (held := search.curvature.held).any():
        message += f" The optimizer held {parameters.listed(held)} fixed."
    path = [parameters.constrain(step.theta) for step in steps]
    # An intrinsic field's flat directions follow the user's covariates.
    own, (means, sds) = count_coefficients(model) * (not maximised), to_host(point.coefficients)
    coefficients = means[:own].T.reshape(*y.shape[:-1], own)
    errors = np.broadcast_to(sds[:own], coefficients.shape)
    return Fit(
        params=path[-1],
        stderr=parameters.stderr(point.theta, uncertainty.covariance, uncertainty.unknown),
        converged=search.trouble is None,
        message=message,
        coefficients=to_jax(coefficients, point.dtype),
        coefficient_stderr=to_jax(errors, point.dtype),
        probe_error=uncertainty.probe_error,
        failures=search.failures,
        history=History(
            params=jax.tree.map(lambda *values: np.stack(values), *path),
            remaining=np.array([step.remaining for step in steps]),
            iterations=np.array([step.iterations for step in steps]),
            probes=np.array([0 if exact else step.probes for step in steps]),
        ),
        model=model,
        y=y,
        advice=advice_on(model, y, point.noise_sd),
        _maximised=maximised,
        _mode=to_jax(point.mode, point.dtype),
    )
