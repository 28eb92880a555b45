"""The distribution of each observation given its linear predictor η."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from scipy import special

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_finite, as_positive, require_choice, require_each, require_rows
from jaxgmrf._host import in_jax, xp
from jaxgmrf._pytree import assign, pytree, static
from jaxgmrf._snapshot import capture
from jaxgmrf.domains.rasters import is_raster
from jaxgmrf.krylov.columns import divide
from jaxgmrf.likelihoods import counts, draws
from jaxgmrf.likelihoods.links import Link, Response

#: Gauss-Hermite's rule for a standard normal.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS /= WEIGHTS.sum()
#: A curvature is used as it is down to this share of its positive term.
_LEAST_SHARE = 0.1
#: A value of η that is far out for a log or logit link, and whose exponential fits in float32.
_FAR = 80.0
#: A slope has died away there if it is below this share of the one at zero.
_FADED = 1e-18


def poisson(exposure: Any = 1.0) -> Likelihood:
    """Counts with mean `exposure` × exp(η). An exposure of zero marks a place with no data.

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y that are not counts.

    Raises:
        ValueError: if an exposure is negative or not finite.

    Examples:
        >>> model = jg.LatentGaussian(jg.iid(1), jg.identity(1), jg.poisson(exposure=2.0))
        >>> laplace = model.log_prob(np.array([2]))  # the mode is η = 0, with precision 1 + 2
        >>> print(f"{laplace:.3f}")  # log Poisson(2 | 2) - log(3) / 2
        -1.856
    """
    return Poisson(_as_exposure(exposure))._given(exposure=exposure)


def binomial(trials: Any = 1, *, link: str = "logit") -> Likelihood:
    """Successes out of `trials`, each with log odds η.

    With the `link` "probit" the chance is Φ(η) instead, and with "cloglog" 1 - exp(-exp(η)).

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y that are not counts up to `trials`.

    Raises:
        ValueError: if `trials` is negative or not whole, or the link is unknown.
    """
    require_choice(link, "link", ("logit", "probit", "cloglog"))
    values = _as_counts(as_finite(decoded(trials, "trials", 0), "trials"), "trials")
    kind = {"logit": Binomial, "probit": Probit, "cloglog": Cloglog}[link]
    return kind(values)._given(trials=trials)


def negative_binomial(concentration: Any, exposure: Any = 1.0) -> Likelihood:
    """Counts with mean m = `exposure` × exp(η), and variance m + m² / `concentration`.

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y that are not counts.

    Raises:
        ValueError: if `concentration` is not positive, or an exposure is negative.
    """
    made = NegativeBinomial(_as_exposure(exposure), as_positive(concentration, "concentration"))
    return made._given(exposure=exposure, concentration=concentration)


class Blocks(NamedTuple):
    """For each row of η."""

    observations: np.ndarray
    #: Rows with one number here share a density, and if they are coupled a block of its curvature.
    groups: np.ndarray
    is_coupled: np.ndarray
    #: The typical size of the row's predictor.
    units: np.ndarray


class Likelihood(abc.ABC):
    """A pytree. Its arrays are single numbers, or have one for each observation."""

    #: Whether zero has a probability of its own; and a value that is always in the support.
    _has_zeros: ClassVar[bool] = True
    _valid: ClassVar[float] = 0.0
    #: Whether its derivatives in η, and its density, take `xp`, so that the host compiles neither.
    _portable: ClassVar[bool] = False
    _portable_density: ClassVar[bool] = False
    #: The function of a `Link` that takes η to the response, if that is known.
    _response: ClassVar[str | None] = None
    #: Beside the pytree, the arguments that were images or rasters, until a model lays them out.
    _images: ClassVar[dict[str, Any]] = {}
    #: The predictors of each observation; whether η may have other rows than y; whether the
    #: curvature needs a `Coupling`; and whether it is never negative.
    _predictors: ClassVar[int] = 1
    _is_several: ClassVar[bool] = False
    _is_coupled: ClassVar[bool] = False
    _is_concave: ClassVar[bool] = True

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """The log density of each observation."""

    def sample(self, key: Array, eta: Array) -> Array:
        """Simulated observations."""
        raise NotImplementedError("A likelihood that is given by its density cannot be simulated.")

    def _given(self, **arguments: Any) -> Likelihood:
        """This likelihood, with a note of the checked arguments that only a model can place."""
        images = {}
        for name, given in arguments.items():
            if is_raster(given) and given.ndim:
                images[name] = given.copy(deep=False, data=np.asarray(getattr(self, name)))
                images[name].attrs = {}
            elif getattr(self, name).ndim > 1:
                images[name] = getattr(self, name)
        return assign(self, _images=images) if images else self

    def _arranged(self, arrange: Callable[[Any, str], Array]) -> Likelihood:
        """This likelihood with each image as `arrange(image, name)` gives it, in a model's rows."""
        changes = {name: arrange(image, name) for name, image in self._images.items()}
        if isinstance(base := getattr(self, "base", None), Likelihood):
            changes["base"] = base._arranged(arrange)  # type: ignore[assignment]
        return dataclasses.replace(self, **changes) if changes else self  # type: ignore[type-var]

    def _observations(self, rows: int) -> int:
        """How many have so many rows of η."""
        if rows % self._predictors:
            raise ValueError(
                f"The likelihood has {self._predictors} predictors, so A needs that many rows for "
                f"each observation, but has {rows:,}."
            )
        return rows // self._predictors

    def _blocks(self, count: int) -> Blocks:
        """For so many observations. It reads none of the likelihood's arrays."""
        rows = np.arange(count)
        return Blocks(rows, rows, np.full(count, not self._is_concave), np.ones(count))

    def _by_rows(self, y: Array) -> tuple[Likelihood, Array]:
        """A likelihood and data with an entry for each row of η, whose densities have this sum."""
        return self, y

    def _conditional(self, eta: Any) -> tuple[Likelihood, Any]:
        """The likelihood of one predictor that this one is at η, and that predictor."""
        return self, eta

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        """This likelihood, checked for so many observations."""
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not field.metadata.get("static"):
                require_rows(getattr(self, field.name), size, field.name)
        return self

    def _checked(self, y: Array) -> Array:
        """The data, if they are in the support."""
        return y

    def _filled(self, y: np.ndarray) -> np.ndarray:
        """With a valid value where data are missing."""
        return np.where(np.isnan(y), self._valid, y)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first derivative in η, and minus the second, or a positive stand-in for that."""
        gradient = jax.grad(lambda eta: self.log_prob(y, eta).sum())
        slope, bend = jax.jvp(gradient, (eta,), (jnp.ones_like(eta),))
        return slope, -bend

    def _true_curvature(self, y: Array, eta: Array) -> Array | None:
        """Minus the second derivative, if `_slopes` may give a stand-in."""
        return None

    def _smoothed_slopes(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        """The means of `_slopes`, when η has a normal error."""
        return expectation(self._slopes, y, eta, sd)

    def _start(self, y: Array, prior_mean: Array) -> Array:
        """Where the search for the mode begins."""
        return prior_mean

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        """For each row, whether nothing holds η back from -∞, and from +∞."""
        low, middle, high = (self._slopes(y, xp.full_like(y, x))[0] for x in (-_FAR, 0, _FAR))
        faded = _FADED * abs(middle)
        return (abs(low) <= faded) & (middle <= 0), (abs(high) <= faded) & (middle >= 0)

    def _link(self) -> Link:
        """To the mean of an observation, for one unit of exposure or one trial."""
        if self._response is None:
            raise ValueError(
                "A likelihood that is given by its density has no known response. Pass one that "
                "has the same link as the scale, as in scale=jg.poisson()."
            )
        return Link(self._response)

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        """The response at η, on the host. Unlike a `Link`, it may differ between observations."""
        return self._link()(eta)

    def _growth(self) -> tuple[float, ...]:
        """For each predictor, 1 if the response grows as its exponential, and else 0."""
        return (float(self._response == "exp"),) * self._predictors

    def _masses(self, y: np.ndarray) -> np.ndarray:
        """1 for each row whose `log_prob` is a probability's, 0 for a density's; NaN if unknown."""
        return np.ones(y.shape)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """P(Y ≤ y), on the host; NaN if it is not known."""
        return np.full_like(eta, np.nan)

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of a value below what was seen, and of one that is not above it."""
        return np.where(y > 0, self._cdf(np.maximum(y - 1, 0), eta), 0), self._cdf(y, eta)


def for_each_row(method: Callable[[Array, Array], Any], y: Array, etas: Array) -> Any:
    """A likelihood's method for each row of `etas`. On the host every likelihood broadcasts."""
    return jax.vmap(method, (None, 0))(y, etas) if in_jax(y, etas) else method(y, etas)


def expectation(method: Callable[[Array, Array], Any], y: Array, eta: Array, sd: Array) -> Any:
    """The mean of what a likelihood's method gives, when η has a normal error."""
    nodes, weights = (x.astype(eta.dtype)[:, None] for x in (NODES, WEIGHTS))
    found = for_each_row(method, y, eta + nodes * sd)
    return jax.tree.map(lambda rows: xp.sum(weights * rows, axis=0), found)


def for_predictors(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """A value for each observation, as one for each row of η."""
    return (
        values[likelihood._blocks(len(values)).observations] if likelihood._is_several else values
    )


def require_likelihood(likelihood: Any) -> None:
    """Refuse anything else, such as a NumPyro distribution."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            "likelihood must come from jg.poisson(), jg.binomial(), jg.gamma(shape) and the like, "
            f"or jg.likelihood(), but is a {type(likelihood).__name__}."
        )


def kept_positive(curvature: Array, positive: Array) -> Array:
    """The curvature, or where that is small or negative a smooth stand-in that stays above zero."""
    least = _LEAST_SHARE * positive
    low = curvature < least
    tiny = jnp.finfo(least.dtype).tiny ** 0.25  # a smaller divisor would spoil the derivatives
    gap = jnp.where(low & (least > tiny), 2 * least - curvature, 0)
    return jnp.where(low, least * divide(least, gap), curvature)


def as_single(values: Array, name: str) -> float:
    """A parameter that the response at new places depends on."""
    if np.ptp(np.asarray(values)):
        raise ValueError(
            f"{name} differs between observations, so the response at new places is not known. "
            f"Pass a likelihood with their {name} as the scale."
        )
    return float(np.ravel(values)[0])


def _as_exposure(exposure: Any) -> Array:
    values = as_finite(decoded(exposure, "exposure", 0), "exposure")
    return require_each(
        lambda x: x >= 0, values, "exposure", "must not be negative", "Give it, not its logarithm."
    )


def _as_counts(values: Array, name: str) -> Array:
    remedy = "Give counts, not rates or shares."
    return require_each(lambda x: (x >= 0) & (x % 1 == 0), values, name, "must be counts", remedy)


def _possible(y: Array, exposure: Array) -> Array:
    rule, remedy = "must be zero where the exposure is", "Correct the exposure there."
    return require_each(
        lambda x, e: (x == 0) | (e > 0), _as_counts(y, "y"), "y", rule, remedy, exposure
    )


@pytree
class Poisson(Likelihood):
    exposure: Array

    _portable = True
    _response = "exp"

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_poisson(y, eta, self.exposure)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.poisson_slopes(y, eta, self.exposure)

    def _smoothed_slopes(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        return self._slopes(y, eta + sd**2 / 2)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.pdtr(y, np.asarray(self.exposure) * np.exp(eta))

    def sample(self, key: Array, eta: Array) -> Array:
        return draws.poisson(key, self.exposure * jnp.exp(eta))

    def _checked(self, y: Array) -> Array:
        return _possible(y, self.exposure)


@pytree
class NegativeBinomial(Likelihood):
    exposure: Array
    concentration: Array

    _response = "exp"

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_negative_binomial(y, eta, self.exposure, self.concentration)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.negative_binomial_slopes(y, eta, self.exposure, self.concentration)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        k, mean = np.asarray(self.concentration), np.asarray(self.exposure) * np.exp(eta)
        return special.betainc(k, y + 1, k / (k + mean))

    def sample(self, key: Array, eta: Array) -> Array:
        gamma_key, count_key = jax.random.split(key)
        mixing = draws.gamma(gamma_key, self.concentration, eta) / self.concentration
        return Poisson(self.exposure * mixing).sample(count_key, eta)

    def _checked(self, y: Array) -> Array:
        return _possible(y, self.exposure)


@pytree
class Binomial(Likelihood):
    trials: Array

    _response = "sigmoid"

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_binomial(y, eta, self.trials)

    def sample(self, key: Array, eta: Array) -> Array:
        return draws.binomial(key, self.trials, eta)

    def _checked(self, y: Array) -> Array:
        rule, remedy = "must not exceed trials", "Give jg.binomial the number of trials."
        return require_each(lambda x, n: x <= n, _as_counts(y, "y"), "y", rule, remedy, self.trials)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.binomial_slopes(y, eta, self.trials)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        failures = np.asarray(self.trials) - y
        below = special.betainc(np.maximum(failures, 1), y + 1, special.expit(-eta))
        return np.where(failures > 0, below, 1)


class OtherLink(Binomial):
    """The binomial whose log odds are a function of η."""

    @abc.abstractmethod
    def _logs(self, eta: Array) -> tuple[Array, Array]:
        """The logarithms of the chances of a success and of a failure."""

    def _log_odds(self, eta: Array) -> Array:
        return jnp.subtract(*self._logs(eta))

    def log_prob(self, y: Array, eta: Array) -> Array:
        return super().log_prob(y, self._log_odds(eta))

    def sample(self, key: Array, eta: Array) -> Array:
        return super().sample(key, self._log_odds(eta))

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        def total(eta: Array) -> Array:
            success, failure = self._logs(eta)
            return jnp.sum(y * success + (self.trials - y) * failure)

        slope, bend = jax.jvp(jax.grad(total), (eta,), (jnp.ones_like(eta),))
        return slope, jnp.maximum(-bend, 0)

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return y == 0, y == self.trials

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return super()._cdf(y, special.logit(self._link()(eta)))


@pytree
class Probit(OtherLink):
    _response = "probit"

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        return log_ndtr(eta), log_ndtr(-eta)


@pytree
class Cloglog(OtherLink):
    _response = "cloglog"

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        rate = jnp.exp(jnp.minimum(eta, _FAR / 2))
        # At a small rate the series keeps the digits that the derivatives would lose.
        small = rate < 0.01
        series = eta - rate / 2 + rate**2 / 24 - rate**4 / 2880
        return jnp.where(small, series, jnp.log(-jnp.expm1(-jnp.where(small, 1, rate)))), -rate


@pytree
class TruncatedPoisson(Likelihood):
    """Poisson counts, given that they are not zero."""

    exposure: Array

    _has_zeros, _valid = False, 1.0

    def _log_some(self, eta: Array) -> Array:
        return Cloglog(self.exposure)._logs(eta + jnp.log(self.exposure))[0]

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_poisson(y, eta, self.exposure) - self._log_some(eta)

    def sample(self, key: Array, eta: Array) -> Array:
        """The first event, and then those that come after it."""
        (first_key, key), mean = jax.random.split(key), self.exposure * jnp.exp(eta)
        first = -jnp.log1p(jax.random.uniform(first_key, eta.shape, eta.dtype) * jnp.expm1(-mean))
        return 1 + draws.poisson(key, jnp.maximum(mean - first, 0))

    def _checked(self, y: Array) -> Array:
        return _as_counts(y, "y")

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return y == 1, xp.zeros_like(y, bool)

    def _link(self) -> Any:
        return Response(self)

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / special.exprel(-np.asarray(self.exposure) * np.exp(eta))

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        mean = np.maximum(np.asarray(self.exposure) * np.exp(eta), 1e-300)
        return 1 - special.pdtrc(y, mean) / special.pdtrc(0, mean)


@pytree
class Custom(Likelihood):
    params: Any
    function: Callable[[Any, Array, Array], Array] = static()

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self.function(self.params, y, eta.reshape(*eta.shape[:-1], *self._shape(-1)))

    def _shape(self, size: int) -> tuple[int, ...]:
        """That in which the function takes η."""
        return (size,)

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        y, eta = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((size,), self._shape(size)))
        function, params, image = capture(self.function, self.params, y, eta)
        if getattr(image, "shape", None) != (size,):
            raise ValueError(
                f"log_prob must return a value for each observation, with shape ({size},), but "
                f"returned {getattr(image, 'shape', image)}. Do not sum it."
            )
        return dataclasses.replace(self, params=params, function=function)

    def _filled(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), np.nan_to_num(y[np.isnan(y).argmin()]), y)

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return np.full(y.shape, np.nan)


@pytree
class Masked(Likelihood):
    """Says nothing where data are missing."""

    base: Likelihood
    seen: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return xp.where(self.seen, self.base.log_prob(y, eta), 0)

    def _checked(self, y: Array) -> Array:
        return self.base._checked(y)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._masked(self.base._slopes(y, eta))

    def _true_curvature(self, y: Array, eta: Array) -> Array | None:
        return self._masked(self.base._true_curvature(y, eta))

    def _smoothed_slopes(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        return self._masked(self.base._smoothed_slopes(y, eta, sd))

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        low, high = self.base._free_ends(y)
        return low | ~self.seen, high | ~self.seen

    def _start(self, y: Array, prior_mean: Array) -> Array:
        return xp.where(self.seen, self.base._start(y, prior_mean), prior_mean)

    def _masked(self, arrays: Any) -> Any:
        return jax.tree.map(lambda array: xp.where(self.seen, array, 0), arrays)
