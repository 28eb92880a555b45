"""What `infer` returns."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special
from scipy.spatial.distance import cdist

from jaxgmrf._checks import as_count, require_key
from jaxgmrf._host import generator
from jaxgmrf._pytree import constant
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.latent_gaussian import Model
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.results import export
from jaxgmrf.results.evidence import Scored
from jaxgmrf.results.leave_one_out import LeaveOneOut, leave_one_out
from jaxgmrf.results.mixture import JointDraws, Mixture, Predictive, require_noisy
from jaxgmrf.summaries.prediction import MixedPrediction, Prediction
from jaxgmrf.summaries.skew import Skewed
from jaxgmrf.summaries.tables import Table, Tabulated, coefficient_rows, leaf_names, parameter_rows

_LEVELS = (0.025, 0.5, 0.975)
#: A tail is heavy if this share of the mass holds over half of the variance.
_TAIL = 0.005


class Marginals(NamedTuple):
    """Weighted draws of the parameters, as flat rows."""

    values: np.ndarray
    weights: np.ndarray
    #: The same unconstrained, and the parameters of the mixture's components.
    thetas: np.ndarray
    nodes: np.ndarray
    template: Any
    #: The mode that each draw belongs to, if there are several.
    basins: np.ndarray | None = None

    def shaped(self, flat: np.ndarray) -> Any:
        """Like the priors, after any leading axes."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.template)
        parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
        pairs = zip(parts, leaves, strict=True)
        shaped = (part.reshape(flat.shape[:-1] + x.shape).astype(x.dtype) for part, x in pairs)
        return structure.unflatten(map(constant, shaped))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.values
        return mean, np.sqrt(self.weights @ (self.values - mean) ** 2)

    def quantile(self, level: float) -> np.ndarray:
        order = np.argsort(self.values, axis=0)
        rows = (np.cumsum(self.weights[order], axis=0) < level).sum(axis=0).clip(0, len(order) - 1)
        return np.take_along_axis(self.values, np.take_along_axis(order, rows[None], 0), 0)[0]

    def heavy_tails(self) -> np.ndarray:
        mean, sd = self.moments()
        far = self.values > self.quantile(1 - _TAIL)
        return self.weights @ (far * (self.values - mean) ** 2) > sd**2 / 2

    def draw(self, key: Array, count: int, shares: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Rows at random, and for each a component nearby, such that those keep their shares."""
        random = generator(key).spawn(1)[0]
        rows = random.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        if shares is None:
            return rows, 0 * rows
        nearness = np.empty((len(self.thetas), len(self.nodes)))
        basins = np.zeros(len(nearness)) if self.basins is None else self.basins
        # In the sds of the whole posterior, the components of another mode would seem near.
        for own in basins == np.unique(basins)[:, None]:
            spread = np.cov(self.thetas[own].T, aweights=self.weights[own], ddof=0)
            metric = np.linalg.pinv(np.atleast_2d(spread))
            nearness[own] = -(cdist(self.thetas[own], self.nodes, "mahalanobis", VI=metric) ** 2)
        chances = special.softmax(nearness, axis=1) + 1e-30
        for _ in range(200):  # Sinkhorn's scaling
            chances *= shares / (self.weights @ chances)
            chances /= chances.sum(axis=1, keepdims=True)
        owners = np.argmax(np.log(chances[rows]) + random.gumbel(size=(count, len(shares))), axis=1)
        return rows, owners


@dataclasses.dataclass(frozen=True, repr=False)
class Posterior(Predictive, Tabulated):
    """A whole posterior. Printing it gives a table.

    Attributes:
        params: the parameters' means, shaped like `priors`.
        sd: their standard deviations.
        coefficients: the means of the covariates' coefficients; empty if there are none.
        coefficient_sd: their standard deviations, with the parameters integrated out.
        reliable: False if `message` gives a reason to doubt the approximation.
        message: how the integration ended.
        model: the model at the parameters' mode.
        y: the data.
        advice: as for a `Fit`, at the parameters' mode.
    """

    params: Any
    sd: Any
    coefficients: Array
    coefficient_sd: Array
    reliable: bool
    message: str
    model: Model
    y: Array
    _marginals: Marginals
    _coefficients: Prediction
    _mixture: Mixture | None
    #: What the evidence has beyond the likelihood of `model`.
    _log_volume: float
    _key: Array | None
    advice: tuple[str, ...] = ()
    #: The numbers of the likelihood that depend on the parameters, for each row of `_marginals`.
    _likelihoods: export.Tabulation | None = None

    @functools.cached_property
    def log_evidence(self) -> float:
        """log p(y), worked out when it is first read. `compare` states its error.

        Under a flat prior it cannot compare models whose covariates differ.
        """
        scored = Scored.of(self.model, self.y, self._key, DEFAULT_PROBES, self._log_volume)
        return scored.value

    def quantile(self, q: float) -> Any:
        """The value that each parameter is below with probability q, shaped like `priors`.

        Returns:
            A pytree of arrays.

        Raises:
            ValueError: unless q is between 0 and 1.
        """
        if not 0 < q < 1:
            raise ValueError(f"q must lie strictly between 0 and 1, such as 0.975, but is {q}.")
        return self._marginals.shaped(self._marginals.quantile(q))

    def sample(self, key: Array, count: int) -> JointDraws:
        """So many joint draws of the parameters, the field and the coefficients.

        Returns:
            `JointDraws`.

        Raises:
            TypeError: if the field was observed directly.
            ValueError: if the data have replicates.
        """
        mixture, marginals = self._latent(), self._marginals
        rows, owners = marginals.draw(key, as_count(count, "count"), mixture.weights)
        return mixture.sample(key, owners, marginals.shaped(marginals.values[rows]), self.model)

    def loo(self, key: Array, *, probes: int = 2 * DEFAULT_DRAWS) -> LeaveOneOut:
        """Leave-one-out scores and PIT values, with no refitting.

        They use a factor wherever one is affordable, and otherwise so many draws for each of the
        mixture's components.

        Returns:
            A `LeaveOneOut`.

        Raises:
            TypeError: if the field was observed directly.
        """
        key, count = require_key(key, "A count's PIT"), as_count(probes, "probes")
        return leave_one_out(self._latent(), np.asarray(self.y), key, count)

    def to_arviz(self, key: Array, count: int = 1000) -> Any:
        """Independent draws for ArviZ, dealt into four chains.

        Up to 50 million numbers, they include the coefficients, the field, and each observation's
        log-likelihood. Beyond that, and for replicates, they have the parameters alone. A parameter
        whose name is taken, such as "field" or "chain", becomes "params.field" or "params.chain".

        Returns:
            What `arviz.from_dict` does.

        Raises:
            ImportError: without the extra `jaxgmrf[arviz]`.
        """
        return export.to_arviz(self, key, as_count(count, "count"))

    def _latent(self, for_response: bool = False) -> Mixture:
        require_noisy(self.model)
        assert self._mixture is not None
        return self._mixture

    def _with_message(self, summary: str, remarks: list[str], doubt: str) -> Posterior:
        flags = jax.tree.leaves(self._marginals.shaped(self._marginals.heavy_tails()))
        heavy = [
            name
            for name, flag in zip(leaf_names(self.params), flags, strict=True)
            if np.any(np.asarray(flag))
        ]
        if heavy:
            remarks = [
                *remarks,
                f"A heavy tail decides the mean and sd of {', '.join(heavy)}, so go by quantiles.",
            ]
        message = " ".join(filter(None, [doubt, summary, *remarks]))
        return dataclasses.replace(self, reliable=not doubt, message=message)

    def _table(self) -> Table:
        head = "mean", "sd", *(f"{100 * level:g}%" for level in _LEVELS)
        rows = parameter_rows(self.params, self.sd, *map(self.quantile, _LEVELS))
        own = self._coefficients
        rows += coefficient_rows(self.model, own.mean, own.sd, *np.asarray(own.quantile(_LEVELS)))
        return Table(head, (".6g", ".3g", ".4g", ".4g", ".4g"), rows, [self.message, *self.advice])


def summarised(
    marginals: Marginals,
    mixture: Mixture | None,
    coefficients: tuple[np.ndarray, list[Array], list[Array], list[Skewed | None]],
    model: Model,
    log_volume: float,
    y: Array,
    key: Array | None,
) -> Posterior:
    """From the weights of the components, and the coefficients' means, sds and skew in each."""
    weights, means, sds, skews = coefficients
    normals: list[Any] = [
        Prediction(m, s, constant(0 * np.asarray(s))) for m, s in zip(means, sds, strict=True)
    ]
    own = MixedPrediction.of(weights, normals, [Link()] * len(normals), skews)
    mean, sd = map(marginals.shaped, marginals.moments())
    return Posterior(
        mean, sd, own.mean, own.sd, True, "", model, y, marginals, own, mixture, log_volume, key
    )
