"""The space-time field "121" of Lindgren, Bakka, Bolin, Krainski and Rue (2024)."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import (
    as_finite,
    as_positive_scalar,
    float_type,
    require_memory,
    when_known,
)
from jaxgmrf._pytree import constant, knows
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.discretisation import Helmholtz, cell_size, discretise, power
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.matern import anisotropy_on, require_domain, unit_sd, warn_if_unresolved
from jaxgmrf.fields.placement import Placement, placed
from jaxgmrf.fields.times import gaps_between
from jaxgmrf.operators.base import DENSE_LIMIT
from jaxgmrf.operators.diffusion import Diffusion, Modes
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.facts import spectrum_of
from jaxgmrf.operators.spectral import Synthesis


def diffusion(
    times: Any,
    domain: Grid | Mesh,
    range: Any,
    time_range: Any,
    sigma: Any,
    *,
    anisotropy: Any = None,
    mean: Any = 0.0,
) -> GMRF:
    """The field in space and time that spreads like heat, so that fine detail fades first.

    At any one time it is `matern(domain, range, sigma)`. Unlike a `separable` field, it lets
    data at one place inform its surroundings later on.

    Args:
        times: increasing numbers or dates, evenly spaced or not; or their count, for 0, 1, 2, ….
            Dates count in days, and `time_range` is then in days too.
        domain: a `Grid` or a `Mesh`, of up to three dimensions.
        range: the distance at which the correlation is about 0.13.
        time_range: the lag at which that of the broadest patterns is. At a single place the
            correlation falls to 0.13 in about half this time.
        sigma: the standard deviation away from boundaries, if both ranges span ten steps or more.
        anisotropy: as for `matern`.
        mean: one number, one for each node, or an array of shape (times, domain.size).

    Returns:
        A `GMRF` whose nodes are all of space at the first time, then at the second, and so on.

    Raises:
        ValueError: if the times do not increase, or a parameter is not positive.

    Examples:
        >>> jg.diffusion([0, 1, 3], jg.Grid((8, 5)), range=4.0, time_range=20.0, sigma=1.0).size
        120
    """
    require_domain(domain)
    if (axes := domain.ndim) > 3:
        raise ValueError(f"A diffusion in {axes} dimensions has no finite variance. Use at most 3.")
    steps, cell = gaps_between(times, "times", 2), cell_size(domain)
    shape, mean = (len(steps) + 1, domain.size), as_finite(mean, "mean")
    if mean.shape not in ((), shape, (shape[0] * shape[1],)):
        raise ValueError(f"mean has shape {mean.shape}, but must be a number or have {shape}.")
    require_memory(4 * shape[0] * shape[1], mean.dtype, "This field", "Use fewer nodes or times.")
    range, sigma = as_positive_scalar(range, "range"), as_positive_scalar(sigma, "sigma")
    time_range = as_positive_scalar(time_range, "time_range")
    warn_if_unresolved(range, cell)
    _warn_of_long_steps(time_range, steps)
    H = anisotropy_on(domain, anisotropy)
    dtype = float_type(range, time_range, sigma, *jax.tree.leaves(H))
    decay = ((16 - 4 * axes) ** 0.5 * cell / range).astype(dtype)
    small_mesh = isinstance(domain, Mesh) and H is None and domain.size <= DENSE_LIMIT
    parts = discretise(domain, decay, H, rooted=not small_mesh)
    # Times are in units of γt, the time that the field takes to spread over one cell.
    unit = float(steps.mean())
    lengths = jnp.asarray(steps / unit, dtype) / (time_range / unit * decay**2 / 2)
    scale = (parts.volume * (unit_sd(2, axes) / sigma) ** 2 / decay ** (4 - axes) / 2).astype(dtype)
    ends = np.zeros(shape[0], dtype)
    ends[[0, -1]] = 1
    precision = Diffusion(
        spans=scale * (jnp.pad(lengths, (0, 1)) + jnp.pad(lengths, (1, 0))).astype(dtype) / 2,
        ends=scale * ends,
        links=scale * jnp.pad(1 / lengths, (0, 1)).astype(dtype),
        mass=parts.mass,
        powers=(parts.matrix, power(parts, 2), power(parts, 3)),
        modes=_mesh_modes(domain, parts) if small_mesh else _grid_modes(parts),
    )
    field = GMRF(precision, mean.ravel() if mean.ndim else mean)
    return placed(field, Placement(domain, decay, 2, sigma, H, copies=shape[0], steps=steps))


def _warn_of_long_steps(time_range: Array, steps: np.ndarray) -> None:
    def check(value: np.ndarray) -> None:
        if value < steps.max():
            warnings.warn(
                f"time_range, {value:.3g}, is below the longest step, {steps.max():.3g}, so around "
                "that step the field varies far less than sigma says. Check the units, or add "
                "times with no data between.",
                stacklevel=5,
            )

    when_known(check, time_range)


def _grid_modes(parts: Helmholtz) -> Modes | None:
    if not knows(spectrum_of, parts.matrix):
        return None
    spectrum = parts.matrix._spectrum()
    assert spectrum is not None
    return Modes(spectrum.on_grid().ravel(), Synthesis(spectrum.grid, spectrum.bases))


def _mesh_modes(mesh: Any, parts: Helmholtz) -> Modes:
    values, vectors = _eigenpairs(mesh, np.dtype(parts.shift.dtype))
    return Modes(parts.shift + values, Dense(vectors))


@functools.lru_cache(maxsize=4)
def _eigenpairs(mesh: Mesh, dtype: np.dtype) -> tuple[Array, Array]:
    """Those of the stiffness against the mass, in cells. They serve every range."""
    scaling = (mesh.mass / mesh.spacing**mesh.ndim)[:, None] ** -0.5
    # The gradient's singular values keep the small eigenvalues, and the zero ones, accurate.
    gradient = mesh._gradient.toarray() * mesh.spacing ** (1 - mesh.ndim / 2) * scaling.T
    square = np.linalg.qr(np.vstack([gradient, np.zeros((mesh.size, mesh.size))]), "r")
    _, roots, vectors = np.linalg.svd(square)
    return constant((roots**2).astype(dtype)), constant((scaling * vectors.T).astype(dtype))
