"""Land that a Matérn field goes round (Bakka, Vanhatalo, Illian, Simpson and Rue 2019).

On land the range shrinks, and the noise with it. The field then fades within a short way of the
shore, which to the water is nearly a reflecting boundary.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxgmrf._cf import decoded
from jaxgmrf._checks import has_masked
from jaxgmrf._pytree import constant, is_traced
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.domains.meshes import elements

#: The range on land, as a share of that in water.
_SHARE = 0.2


def as_land(barrier: Any, domain: Grid | Mesh, alpha: Any) -> np.ndarray:
    """Check a barrier, and give it as a flat mask of the cells."""
    if not isinstance(alpha, int) or alpha != 2:
        raise ValueError("A barrier field has alpha=2. Leave out alpha, or the barrier.")
    if is_traced(barrier):
        raise TypeError("barrier must be fixed, but is traced. Pass a NumPy array.")
    barrier = decoded(barrier, "barrier")
    land = np.asarray(barrier if isinstance(domain, Mesh) else domain._on_nodes(barrier, "barrier"))
    if isinstance(domain, Mesh):
        fits, wanted = land.shape == (len(domain.cells),), f"{len(domain.cells):,} cells"
    else:
        fits, wanted = land.shape in ((domain.size,), domain.shape), f"{domain.size:,} nodes"
    if not fits or has_masked(barrier) or not np.isin(land, (0, 1)).all():
        raise ValueError(
            f"barrier needs True or False for each of the {wanted}, but has shape {land.shape} "
            f"and dtype {land.dtype}. Make it as ~domain.inside(water), or domain.inside(land)."
        )
    if land.all():
        raise ValueError("barrier is True everywhere. It marks the land, and not the water.")
    return land.astype(bool).ravel()


def on_land(domain: Grid | Mesh, land: np.ndarray, dtype: Any) -> tuple[Array, Array]:
    """What multiplies each cell's stiffness, and the variance of each node's noise."""
    shares = np.where(land, _SHARE, 1.0)
    noise = shares**domain.ndim
    if isinstance(domain, Mesh):
        volumes = elements.measure(domain.vertices, domain.cells)[0]
        noise = elements.lumped_mass(domain.cells, volumes * noise) / domain.mass
    return constant((shares**2).astype(dtype)), constant(noise.astype(dtype))
