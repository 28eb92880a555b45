"""The verb `infer`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgmrf._devices import as_devices
from jaxgmrf._host import to_jax
from jaxgmrf._progress import progress_bar
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._status import ConvergenceError, raise_on_failure
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fitting.fit import checked_data
from jaxgmrf.fitting.search import Search
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.nested.axes import COMPONENTS, integrate_along_axes
from jaxgmrf.nested.basins import joined, log_shares, share_error
from jaxgmrf.nested.exploration import DRAWS, Explorer, Integral, Point
from jaxgmrf.nested.modes import ModeFinder
from jaxgmrf.nested.priors import Priors
from jaxgmrf.objective.model_map import ModelMap
from jaxgmrf.objective.objective import GAUGE_STEP, Evaluation, Objective
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.objective.program import Program
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.correction import Corrected, corrected
from jaxgmrf.problem.groups import Groups
from jaxgmrf.results.advice import advice_on
from jaxgmrf.results.evidence import Scored
from jaxgmrf.results.export import tabulated
from jaxgmrf.results.mixture import Component, Mixture
from jaxgmrf.results.posterior import Marginals, Posterior, summarised
from jaxgmrf.results.skew import is_far_from_gaussian
from jaxgmrf.summaries.skew import Skewed, rising_functions

#: Up to the first number of parameters are integrated over jointly, and more one axis at a time.
_MAX_JOINT, _MAX_PARAMETERS = 30, 100
#: The modes count as weighed if no share has a larger standard error than this.
_SHARE_ERROR = 0.03
#: Probes are added at the mode until they move no mean by more than this, in sds; up to so many.
_PROBE_ERROR, _MAX_PROBES = 0.05, 512
#: The errors of the solves, in sds: where they are exact but for the mode, and where they iterate.
_EXACT_ERROR, _ITERATIVE_ERROR = 0.003, 0.03
_SLOPE_ERRORS = {True: 0.003, False: 0.05}
#: A correction that moves a mean by more sds than this may itself be well off.
_MAX_TILT = 1.5


def infer(
    build: Callable[[Any], Model],
    y: Any,
    priors: Any,
    key: Array | None = None,
    *,
    init: Any = None,
    progress: bool = True,
    devices: Any = None,
) -> Posterior:
    """The posterior of the parameters, the coefficients and the field, by nested approximations.

    For Gaussian data only the integral over the parameters is approximate. It warns, and names an
    exact sampler, if it finds its result doubtful. It looks for further modes wherever a field or
    the noise can vanish, and integrates over all that it finds. With over 30 parameters it takes
    their posterior for a product along axes, and says so.

    Args:
        build: a JAX function from parameters to a model, as for `fit`.
        y: the data, as for `fit`.
        priors: any pytree of NumPyro distributions, with 100 numbers at most. `build` gets values
            in the same structure. They also give the constraints and the start.
        key: a JAX random key for the probes; not needed where the likelihood is exact.
        init: starting values for some of the parameters, where a prior's middle is far off.
        progress: whether to show a progress bar, on a terminal or in a notebook.
        devices: JAX devices to share the probes among, or their number.

    Returns:
        A `Posterior`, which prints as a table.

    Raises:
        ValueError: if the data do not suit the model, or there are too many parameters.
        ConvergenceError: if a solve fails at the start or at the mode.

    Examples:
        >>> from numpyro.distributions import Normal
        >>> found = jg.infer(lambda m: jg.iid(3, mean=m), [1, 2, 5], Normal(0, 1), progress=False)
        >>> round(float(found.params), 1), round(float(found.sd), 1)
        (2.0, 0.5)
    """
    if is_staging() or is_traced(y, priors, key):
        raise TypeError("infer compiles its own steps, and cannot run under jit, vmap or grad.")
    prior = Priors(priors, init)
    parameters = prior.parameters
    if len(parameters.start) > _MAX_PARAMETERS:
        raise ValueError(
            f"infer integrates over {_MAX_PARAMETERS} parameters at most, but priors has "
            f"{len(parameters.start):,}. Pass coefficients as covariates=, and random effects as "
            "fields; or use fit, or NumPyro."
        )
    models = ModelMap(build, parameters.constrain, parameters.start)
    first, y, many = models.first, checked_data(models.first, y), _Vectorised(prior)
    objective = Objective(
        models.inline,
        first,
        y,
        parameters,
        key,
        prior.log_density,
        as_devices(devices),
        levels=True,
    )
    if not objective.on_host:
        models.check_start()

    def estimate(theta: np.ndarray) -> tuple[float, float]:
        return Scored.of(models.at(parameters.cast(theta)), y, key, DEFAULT_PROBES, 0.0)[:2]

    def integrate(index: int) -> tuple[Integral, float]:
        def log_prior(thetas: np.ndarray) -> np.ndarray:
            return many.log_prior(thetas) + log_shares(modes, thetas)[index]

        evaluator, mode = _Evaluator(objective, key, bar.update), modes[index]
        centre = evaluator.start(mode.theta, mode.covariance)
        if len(mode.theta) > _MAX_JOINT:
            found = integrate_along_axes(evaluator, log_prior, centre, mode.covariance)
            return found, evaluator.probe_error
        explorer = Explorer(evaluator, log_prior, _SLOPE_ERRORS[evaluator.is_precise])
        # Near zero a step is limited to less than its gauge allows, and too short a unit folds ill.
        units = np.maximum(mode.search.curvature.limits / GAUGE_STEP, 1)
        return explorer.run(centre, mode.covariance, units), evaluator.probe_error

    with progress_bar("infer", progress, unit=" points") as bar, objective.working():
        bar.set_postfix_str("finding the mode", refresh=False)
        finder = ModeFinder(objective, parameters, many.log_prior, estimate, bar.update)
        modes = finder.run()
        bar.set_postfix_str("integrating", refresh=False)
        parts, probe_errors = zip(*map(integrate, range(len(modes))), strict=True)
        values, errors = finder.likelihoods(modes)
    (integral, shares), search = joined(parts, values), modes[0].search
    found = _posterior(integral, many, models, y, key, objective.dtype)
    if len(modes) > 1:
        basins = log_shares(modes, found._marginals.thetas).argmax(axis=0)
        found = dataclasses.replace(found, _marginals=found._marginals._replace(basins=basins))
    unsearched = parameters.listed(finder.unsearched)
    notes = _notes(integral, search, max(probe_errors), found, (shares, errors, unsearched))
    summary = f"{len(integral.points)} evaluations."
    if len(parameters.start) > _MAX_JOINT:
        summary = (
            f"With over {_MAX_JOINT} parameters, their posterior is taken for a product of skewed "
            f"densities along uncorrelated axes, and the field's is mixed over {COMPONENTS} draws."
        )
    found = found._with_message(summary, *notes)
    noise_sd = search.point.noise_sd
    found = dataclasses.replace(found, advice=advice_on(found.model, y, noise_sd))
    likelihoods = tabulated(found, models.inline, parameters.cast)
    found = dataclasses.replace(found, _likelihoods=likelihoods)
    if not found.reliable:
        warnings.warn(found.message, RuntimeWarning, stacklevel=2)
    return found


class _Vectorised:
    """The prior and the constraints, for rows of unconstrained parameters."""

    def __init__(self, prior: Priors) -> None:
        self.parameters = parameters = prior.parameters

        def of_one(theta: Array) -> tuple[Array, Array]:
            return prior.log_density(theta), ravel_pytree(parameters.constrain(theta))[0]

        self._program = Program(jax.vmap(of_one), self._whole(np.asarray(parameters.start)[None]))

    def _whole(self, thetas: np.ndarray) -> Array:
        return self.parameters.cast(np.resize(thetas, (DRAWS, thetas.shape[1])))

    def _output(self, index: int, thetas: np.ndarray) -> np.ndarray:
        batches = (self._whole(thetas[k:][:DRAWS]) for k in range(0, len(thetas), DRAWS))
        return np.concatenate([np.asarray(self._program(x)[index]) for x in batches])[: len(thetas)]

    def log_prior(self, thetas: np.ndarray) -> np.ndarray:
        return self._output(0, thetas).astype(float)

    def constrained(self, thetas: np.ndarray) -> np.ndarray:
        return self._output(1, thetas)


class _Evaluator:
    """Points with the usual probes, whose error at the mode a larger set takes out."""

    def __init__(self, objective: Objective, key: Array | None, report: Callable[[], Any]) -> None:
        self._objective, self._key, self._report = objective, key, report
        #: Whether values can be used, and slopes taken at their word.
        self.is_precise = objective.exact and jnp.finfo(objective.dtype).bits >= 64
        self._error = _EXACT_ERROR if self.is_precise else _ITERATIVE_ERROR
        self._offset: np.ndarray | float = 0.0
        self.probe_error = 0.0
        #: They are found at the mode and then kept, so that the correction is smooth.
        self._groups: Groups | None = None

    def start(self, theta: np.ndarray, covariance: np.ndarray) -> Point:
        """The point at the mode. A failure here raises."""

        def effect(found: Evaluation) -> float:
            variances = np.diagonal(covariance @ found.noise @ covariance) / np.diagonal(covariance)
            return float(np.sqrt(variances.max()))

        found = self._objective.evaluate(theta, DEFAULT_PROBES, self._error)
        raise_on_failure(found.status, "A solve at the mode of the parameters")
        point, self.probe_error = self._point(found), effect(found)
        if not self._objective.exact and self.probe_error > _PROBE_ERROR:
            doublings = np.ceil(2 * np.log2(self.probe_error / _PROBE_ERROR))
            probes = int(min(DEFAULT_PROBES * 2**doublings, _MAX_PROBES))
            finer = self._objective.evaluate(theta, probes, 3 * self._error)
            raise_on_failure(finer.status, "A solve at the mode of the parameters")
            self._offset, self.probe_error = finer.score - found.score, effect(finer)
        return point._replace(slope=point.slope + self._offset)

    def __call__(self, theta: np.ndarray) -> Point | None:
        found = self._objective.evaluate(theta, DEFAULT_PROBES, self._error)
        try:
            point = self._point(found) if found.sound else None
        except (ConvergenceError, ValueError):
            return None
        return point if point and np.isfinite(point.correction) else None

    def _point(self, found: Evaluation) -> Point:
        latent = corrected(self._objective.solver, self._key, self._groups)
        prior, self._groups = self._objective.prior(found.theta)[1], latent.groups
        self._report()
        slope = found.score - prior + self._offset
        value = self._objective.value() if self.is_precise else np.nan
        return Point(found.theta, value, slope, prior, latent.gain, latent)


def _posterior(
    integral: Integral, many: _Vectorised, models: ModelMap, y: Array, key: Array | None, dtype: Any
) -> Posterior:
    cloud, kept = integral.cloud, np.flatnonzero(integral.weights)
    weights, points = integral.weights[kept], [integral.points[k] for k in kept]
    parameters, mixture = many.parameters, None
    central = models.final(parameters.cast(integral.points[0].theta))
    if not isinstance(central, GMRF):
        parts = (_component(models, parameters, point, y, dtype) for point in points)
        mixture = Mixture(weights, tuple(parts))
    own = count_coefficients(central)
    means = [np.asarray(p.latent.coefficients)[:own].T.reshape(*y.shape[:-1], own) for p in points]
    sds = [
        np.broadcast_to(np.asarray(p.latent.coefficient_sd)[:own], means[0].shape) for p in points
    ]
    skews = [_skewed(p.latent, *moments) for p, *moments in zip(points, means, sds, strict=True)]
    likely = cloud.weights > 1e-12
    thetas, nodes = cloud.thetas[likely], np.array([point.theta for point in points])
    template = parameters.constrain(parameters.start)
    marginals = Marginals(many.constrained(thetas), cloud.weights[likely], thetas, nodes, template)
    coefficients = weights, to_jax(means, dtype), to_jax(sds, dtype), skews
    return summarised(marginals, mixture, coefficients, central, cloud.log_volume, y, key)


def _component(
    models: ModelMap, parameters: Parameters, point: Point, y: Array, dtype: Any
) -> Component:
    model, params = models.at(theta := parameters.cast(point.theta)), parameters.constrain(theta)
    return Component.of(model, y, point.latent, params, dtype)


def _skewed(latent: Corrected, means: np.ndarray, sds: np.ndarray) -> Skewed | None:
    """The marginals of the user's own coefficients."""
    if latent.skew is None or latent.loadings is None or not means.size:
        return None
    tables = rising_functions(latent.skew.nodes, latent.skew.chances)
    return Skewed.of(means, sds, [latent.loadings[: len(means)]], tables, Link())


def _notes(
    integral: Integral,
    search: Search,
    probe_error: float,
    found: Posterior,
    modes: tuple[np.ndarray, np.ndarray, str],
) -> tuple[list[str], str]:
    """Remarks, and a sentence on any doubt.

    `modes` has their shares, their log-likelihoods' errors, and the parameters left unsearched.
    """
    faults, remarks, (shares, errors, unsearched) = list(integral.faults), [], modes
    if len(shares) > 1:
        listed = ", ".join(f"{100 * share:.3g}%" for share in shares)
        remarks.append(f"The posterior has {len(shares)} modes, which hold {listed} of its mass.")
    if share_error(shares, errors) > _SHARE_ERROR:
        faults.append("the probes are too noisy to weigh the modes against each other")
    if unsearched:
        faults.append(f"the search for another mode along {unsearched} failed")
    if faults and search.trouble:
        faults.append(f"the search for the mode ended early, since {search.trouble.split('. ')[0]}")
    if probe_error:
        remarks.append(f"The probes moved the means by about {probe_error:.2f} sd.")
    if integral.tilt > _MAX_TILT:
        faults.append(
            f"the correction to Laplace's approximation moved a mean by {integral.tilt:.1f} sd"
        )
    misfit = integral.weights @ [point.latent.misfit for point in integral.points]
    if found._mixture is not None and is_far_from_gaussian(found._mixture, misfit):
        faults.append("the field's posterior is far from Gaussian at many of the observations")
    if not faults:
        return remarks, ""
    sampler = "use jaxgmrf.numpyro.DeterminantFree"
    if isinstance(found.model, LatentGaussian):
        sampler = (
            "use NumPyro's NUTS with the field as a site, or at fixed parameters sample_posterior"
        )
    doubt = (
        f"The approximation may be poor: {'; '.join(faults)}. For the exact posterior, {sampler}."
    )
    return remarks, doubt
