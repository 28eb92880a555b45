"""Log-likelihoods that remember their determinants, so that differences can share probes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxgmrf._status import raise_on_failure
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.linalg.logdet import Options, log_determinants
from jaxgmrf.linalg.probing import Probing
from jaxgmrf.models.latent_gaussian import Model
from jaxgmrf.probing.probes import as_probe_count
from jaxgmrf.problem.marginal import Marginal
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.request import Request, Work


class Scored(NamedTuple):
    """A model's log-likelihood, summed over replicates; exact wherever a factor is affordable."""

    value: float
    stderr: float
    marginal: Marginal
    #: The operators' part of log det S, minus half of which each replicate has in `value`.
    determinant: float
    replicates: int
    options: Options

    @classmethod
    def of(cls, model: Model, y: Array, key: Array | None, probes: int, extra: float) -> Scored:
        work = Work(quadratures=as_probe_count(probes), determinant=True)
        request = Request(getattr(model, "method", "auto"), work, exact=True)
        options = Options(request, Probing(work.quadratures))
        solver = solver_for(model, y, request.but(levels=True))
        found, determinant = solver.log_likelihood(key, options)
        marginal = solver.problem.observed(solver.mode).marginal
        value, stderr = (float(np.sum(np.asarray(x, float))) for x in (found.value, found.stderr))
        own = float(determinant) - float(marginal.determinant_offset())
        return cls(value + extra, stderr, marginal, own, count_replicates(y), options)

    def minus(self, other: Scored, key: Array | None) -> tuple[float, float]:
        """The difference and its standard error, which shared probes often cancel much of."""
        apart = self.value - other.value, math.hypot(self.stderr, other.stderr)
        if key is None or not (self.stderr and other.stderr):
            return apart
        terms = []
        for side, scored in ((1, self), (-1, other)):
            marginal, options = scored.marginal, scored.options
            routes = Workspace(marginal, options.request).determinant_routes()
            terms += [(side * sign, routes[name]) for name, sign in marginal.signs.items()]
        joint = log_determinants(terms, key, self.options)
        raise_on_failure(joint.status, "The difference of the likelihoods")
        change = float(joint.value) - (self.determinant - other.determinant)
        stderr = math.hypot(joint.stderr, joint.truncation / 2) * self.replicates / 2
        return (apart[0] - self.replicates * change / 2, stderr) if stderr < apart[1] else apart
