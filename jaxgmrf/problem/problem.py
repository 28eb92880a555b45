"""A model together with its data, in the one form that every solver takes.

Expanded about η, with slope g and curvature W, a likelihood is that of pseudo-data η + g / W with
noise of variance 1 / W. So other data are solved as Gaussian ones: Newton's step is a posterior
mean, and the Laplace approximation is a Gaussian marginal likelihood plus a correction.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import portable
from jaxgmrf._host import stop_gradient, xp
from jaxgmrf._pytree import pytree, static
from jaxgmrf.fields.gmrf import LOG_TWO_PI
from jaxgmrf.inputs.columns import dense
from jaxgmrf.inputs.covariates import flat_effects, join_columns
from jaxgmrf.likelihoods.coupling import Coupling
from jaxgmrf.operators.arrays import at_least, negated_last
from jaxgmrf.operators.base import Operator, is_floating
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.marginal import Covariance, Direct, Latent, Marginal


@pytree
class Problem:
    """Data y with no gaps, given η = design x + covariates β + offset, for a flat prior on β.

    The field x has the `precision` and the `mean`. With no design it is observed directly. Gaussian
    data have a `noise_sd`, and others a `likelihood`.
    """

    precision: Operator
    mean: Array
    y: Any
    design: Any = None
    covariates: Any = None
    offset: Any = None
    noise_sd: Any = None
    likelihood: Any = None
    #: If hidden nodes were added, the map from all the nodes to the model's own.
    lift: Operator | None = None
    #: The number of rows that stand in for missing data; negative if rows were merged instead.
    missing: int = 0
    #: What each replicate's log-likelihood has beyond that of this problem.
    filler: Any = 0.0
    #: On the host, the pieces of the precision's log-determinant.
    determinant: Any = None
    method: str = static(default="auto")
    #: Whether the field was given by its covariance, and whether the log-likelihood is concave.
    by_covariance: bool = static(default=False)
    concave: bool = static(default=True)
    #: The columns of the model's covariates whose coefficients have become the last nodes.
    levels: tuple[int, ...] = static(default=())
    #: The number of last rows that a `Coupling` added, whose weights are negative.
    negative: int = static(default=0)
    coupling: Coupling | None = static(default=None)
    #: The share of those weights that is used. Near zero the system is definite at any η.
    trust: Any = None

    @property
    def on_host(self) -> bool:
        return isinstance(self.precision, HostMatrix)

    @property
    def dtype(self) -> jnp.dtype:
        """The floating-point type that the model calls for, whatever that of the data."""
        parts = self.precision, self.mean, self.design, self.covariates, self.offset
        leaves = jax.tree.leaves((parts, self.noise_sd, self.likelihood))
        return jnp.result_type(float, *filter(is_floating, leaves))

    def prior_mean(self) -> Array:
        """That of η, with the coefficients at zero."""
        mean = self.mean if self.design is None else self.design @ self.mean
        mean = mean if self.offset is None else mean + self.offset
        return mean if self.likelihood is None or self.on_host else mean.astype(self.y.dtype)

    def trend(self) -> Array | None:
        """The columns that have a flat prior: the covariates, then the field's flat directions."""
        if self.design is None:
            return None
        return join_columns(dense(self.covariates), flat_effects(self.precision, self.design))

    def observed(self, eta: Array | None = None) -> Observed:
        """The distribution of `gaussian_y`. Other data than Gaussian ones are expanded about η."""
        mean, sd, trend = self.prior_mean(), self.noise_sd, self.trend()
        if eta is not None:
            sd, pseudo = self.pseudo_data(eta)
            mean = mean - pseudo
        return Observed(self._marginal(sd), mean, mean[:, None][:, :0] if trend is None else trend)

    @property
    def gaussian_y(self) -> Array:
        """The data; or zeros for pseudo-data, which `observed` moves into its mean."""
        return self.y if self.likelihood is None else xp.zeros_like(self.y)

    def _marginal(self, sd: Any) -> Marginal:
        if self.by_covariance:
            signal = inverse_of(self.precision)
            signal = signal if self.design is None else Congruence(self.design, signal)
            return Covariance(signal, sd, self.method)
        if self.design is None:
            return Direct(self.precision)
        return Latent(self.precision, self.design, sd, self.method, self.negative)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """The slope g, and the curvature W, which is raised to a floor where data say nothing."""
        slope, curvature = self.likelihood._slopes(self.y, eta)
        eps, largest = jnp.finfo(eta.dtype).eps, stop_gradient(curvature).max()
        # The floor biases the result, but without it g² / W could drown the rest in rounding.
        floor = eps**0.5 * stop_gradient(slope) ** 2
        curvature = at_least(curvature, floor.clip(eps**1.5 * largest, eps**0.7 * largest))
        if count := self.negative:
            curvature = xp.concatenate([curvature[:-count], -self.trust * curvature[-count:]])
        if self.on_host:
            return slope, curvature
        return slope.astype(eta.dtype), curvature.astype(eta.dtype)

    def excess(self, eta: Array) -> Array:
        """How far W is above the true curvature, for a likelihood that is not concave."""
        return self.slopes(eta)[1] - self.likelihood._true_curvature(self.y, eta)

    @portable
    def pseudo_data(self, eta: Array) -> tuple[Array, Array]:
        """Their noise's sd, and their values."""
        slope, curvature = self.slopes(eta)
        return 1 / xp.sqrt(negated_last(curvature, self.negative)), eta + slope / curvature

    def correction(self, eta: Array | None) -> Any:
        """What the log-likelihood has beyond the density of `gaussian_y`."""
        if eta is None:
            return self.filler
        slope, curvature = self.slopes(eta)
        size = negated_last(curvature, self.negative)
        gaussian = 0.5 * (xp.log(size) - slope**2 / curvature - LOG_TWO_PI)
        return xp.sum(self.likelihood.log_prob(self.y, eta) - gaussian) + self.filler
