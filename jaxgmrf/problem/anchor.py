"""What is kept from one value of the parameters, to make solves at nearby ones cheap."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from jaxgmrf._compile import jit, portable
from jaxgmrf._host import xp
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.operators.base import Operator
from jaxgmrf.problem.gauges import field_sizes, gauge_distance
from jaxgmrf.problem.marginal import Marginal

#: Pilot runs are trusted until a gauge has changed by this much.
STALE_PILOT = 1.0


class Pilots(NamedTuple):
    """The amplifications that the solvers' pilot runs found, and the model's gauges there."""

    gauges: list[Array]
    amplifications: dict[str, Array]

    @portable
    def near(self, current: list[Array]) -> dict[str, Array]:
        """Those for a nearby model, whose eigenvalues may have fallen as far as its gauges moved.

        Further off they are zero, so that they are measured again.
        """
        distance = gauge_distance(self.gauges, current)
        growth = xp.where(distance < STALE_PILOT, xp.exp(xp.minimum(distance, STALE_PILOT)), 0)
        return {name: (growth * x).astype(x.dtype) for name, x in self.amplifications.items()}


class Anchor(NamedTuple):
    """A fit or a chain keeps one until the model's gauges have moved far from it."""

    gauges: list[Array]
    #: The routes' `reusable` set-up. Stale set-up only costs iterations.
    preconditioners: dict[str, Operator]
    #: For a chain: the precision's leaves, if it has a preconditioner here; the data's solutions.
    precision: list[Array]
    solutions: Any
    #: None until they are measured, and in a chain stored by an earlier release.
    pilots: Pilots | None = None
    #: The `design_of_sum` here. It is None in a chain stored by an earlier release.
    design: Array | None = None

    def is_beyond(self, here: list[Array], distance: Array | float) -> Array:
        return gauge_distance(self.gauges, here) > distance

    def has_other_design(self, design: Array | None, share: Array | float) -> Array | bool:
        """The directions in which fields offset each other move with it, and no gauge sees that."""
        if self.design is None or design is None:
            return False
        return xp.linalg.norm(design - self.design) > share * xp.linalg.norm(self.design)

    def amplifications(self, here: list[Array], trusted: Array | bool) -> dict[str, Array]:
        """Zero asks for a new pilot run. Gauges can miss a falling eigenvalue, so some must."""
        known = {} if self.pilots is None else self.pilots.near(here)
        return {name: trusted * value for name, value in known.items()}


def design_of_sum(marginal: Marginal) -> Array | None:
    """For a sum of fields, what the design makes of one rough vector; otherwise None."""
    is_sum = len(field_sizes(marginal.field_operator())) > 1
    return _observed_noise(marginal) if is_sum else None


@jit
def _observed_noise(marginal: Marginal) -> Array:
    return marginal.observe(fixed_noise(marginal.field_operator().shape[0], 1, marginal.dtype))
