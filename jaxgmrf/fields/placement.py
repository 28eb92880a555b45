"""Where a field's nodes are: a note that a field carries beside its pytree.

As part of the pytree it would make equal lattices compile apart. So it is lost when a field passes
through a JAX transformation, and serves only conveniences: images as data, and advice.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array

from jaxgmrf._pytree import assign
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.gmrf import GMRF


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """The nodes from `start` on are so many `copies` of the domain's."""

    domain: Grid | Mesh
    #: For a Matérn field: κ times the cell size; α; and `sigma` and H, if they were given.
    decay: Array | None = None
    alpha: Any = None
    sigma: Any = None
    anisotropy: Array | None = None
    copies: int = 1
    start: int = 0
    #: Its name in a sum of fields.
    name: Hashable = None
    #: The field's own distances between its copies, in any unit, if they are a series in time.
    steps: np.ndarray | None = None
    #: In a model, the labels that its offset, noise or covariates give the copies.
    times: np.ndarray | None = None


def placed(field: GMRF, *placements: Placement) -> GMRF:
    """A field that is being made, with these notes."""
    return assign(field, _placements=placements) if placements else field
