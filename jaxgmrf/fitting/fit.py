"""The verb `fit`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm.auto import tqdm

from jaxgmrf._checks import as_count, require_choice
from jaxgmrf._devices import Devices, as_devices
from jaxgmrf._pytree import constant, is_staging, is_traced
from jaxgmrf.fields.gmrf import GMRF, as_observations
from jaxgmrf.fitting.maximised import at_coefficients, starting_point
from jaxgmrf.fitting.search import Search, Step
from jaxgmrf.fitting.uncertainty import Uncertainty
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.inputs.images import data_of
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.objective.laplace_objective import LaplaceObjective
from jaxgmrf.objective.model_map import ModelMap
from jaxgmrf.objective.objective import Objective, fit_request
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.hidden import exposed
from jaxgmrf.problem.padding import padded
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
        progress: whether to show a progress bar.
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
    parameters, own_build = Parameters(init, constraints), build
    first, y = first_model(build, parameters, y)
    if maximised := coefficients == "maximised" and count_coefficients(first) > 0:
        parameters = Parameters.with_coefficients(init, constraints, *starting_point(first, y))
        build = functools.partial(_with_coefficients, own_build)
        first = first_model(build, parameters, y)[0]

    def log_density(theta: Array) -> Array:
        assert log_prior is not None
        params = parameters.constrain(theta)
        return jnp.sum(jnp.asarray(log_prior(params[0] if maximised else params), theta.dtype))

    prior = None if log_prior is None else log_density
    objective = objective_for(build, first, parameters, y, key, prior, as_devices(devices))
    if not np.isfinite(objective.prior(np.asarray(parameters.start))[0]):
        raise ValueError("log_prior is not finite at init. Start inside the prior's support.")
    if max_steps is None:
        max_steps = 100 if optimizer is None else 2000
    budget = DEFAULT_PROBES if probes is None else -(-as_count(probes, "probes") // BATCH) * BATCH
    search = Search(objective, parameters, optimizer, budget, adapt=probes is None)

    with tqdm(desc="fit", unit=" steps", disable=not progress) as bar:

        def report(step: Step) -> None:
            bar.set_postfix_str(f"{step.remaining:.3g} standard errors to go", refresh=False)
            bar.update()

        try:
            search.run(as_count(max_steps, "max_steps", 0), report)
            if search.trouble is None:
                search.polish(report)
        except KeyboardInterrupt:
            if not search.steps:
                raise
            search.interrupt()
    found = _conclude(search, parameters, build, y, objective.exact)
    if not maximised:
        return found
    (params, estimates), (stderr, errors) = found.params, found.stderr
    history = dataclasses.replace(found.history, params=found.history.params[0])
    found = dataclasses.replace(found, params=params, stderr=stderr, history=history)
    found = dataclasses.replace(found, coefficients=estimates, coefficient_stderr=errors)
    return dataclasses.replace(found, model=own_build(params), _maximised=True)


def _with_coefficients(build: Callable[[Any], Model], params: tuple) -> Model:
    return at_coefficients(build(params[0]), params[1])


def objective_for(
    build: Callable[[Any], Any],
    first: Model,
    parameters: Parameters,
    y: Array,
    key: Array | None,
    log_prior: Callable[[Array], Array] | None,
    devices: Devices,
) -> Objective:
    """The prior is that of the unconstrained parameters."""
    columns = count_replicates(y) + count_coefficients(first)
    request = fit_request(columns, len(parameters.start), key, devices)

    def without_gaps(model: Model) -> tuple[Model, Array]:
        if isinstance(model, GMRF):
            return model, as_observations(y, model.size, "y")
        model, gapped = padded(model, y)
        model, complete = model._complete(gapped)
        return exposed(model, request)[0], complete

    complete = without_gaps(first)[1]
    models = ModelMap(lambda x: without_gaps(build(parameters.constrain(x)))[0], parameters.start)
    # Only the trace shows whether the design is fixed, and so stays padded.
    size = models.at(parameters.start).join().size
    complete = constant(np.asarray(complete)[..., :size])
    missing = int(np.isnan(y).sum()) // count_replicates(y) + size - first.size
    kind = LaplaceObjective if isinstance(first, LatentGaussian) else Objective
    return kind(models, parameters, complete, key, log_prior, missing, request, devices)


def first_model(
    build: Callable[[Any], Model], parameters: Parameters, y: Any
) -> tuple[Model, Array]:
    """Build with concrete values, so that bad input raises with its cause; and check the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a poor start is no fault; the estimates are checked
        model = build(parameters.constrain(parameters.start))
    if not isinstance(model, Model):
        raise TypeError(
            f"build must return a LinearGaussian, a LatentGaussian or a GMRF, but returned a "
            f"{type(model).__name__}."
        )
    return model, data_of(model, y, 1 if isinstance(model, LatentGaussian) else 2)


def _doubt(weak: np.ndarray, parameters: Parameters, y: Array, cut_short: bool) -> str:
    """A sentence on the parameters that the data cannot decide, if there are any."""
    if not weak.any():
        return ""
    cause = "the likelihood is flat there, or greatest at a boundary"
    if np.nanmin(y) == np.nanmax(y):
        cause = "y is constant"
    elif cut_short:
        return ""
    listed = parameters.listed(weak)
    return f" The data do not identify {listed}: {cause}. Fix such a value, or add a prior."


def _conclude(
    search: Search, parameters: Parameters, build: Callable[[Any], Model], y: Array, exact: bool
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
    path = [parameters.constrain(parameters.cast(step.theta)) for step in steps]
    model = build(path[-1])
    # An intrinsic field's flat directions follow the user's covariates.
    own = count_coefficients(model)
    estimates = point.solved.estimates
    coefficients = estimates.coefficients[:own].T.reshape(*y.shape[:-1], own)
    return Fit(
        params=path[-1],
        stderr=parameters.stderr(point.theta, uncertainty.covariance, uncertainty.unknown),
        converged=search.trouble is None,
        message=message,
        coefficients=coefficients,
        coefficient_stderr=jnp.broadcast_to(estimates.stderr[:own], coefficients.shape),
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
        advice=advice_on(model, y, point.solved.workspace.marginal.noise_sd()),
    )
