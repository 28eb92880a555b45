"""Whether a fitted Matérn field's boundary, spacing or level matters. Host code, with no solve.

`benchmarks/advice.py` measures the real effects, and the constants here come from it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.sparse.linalg import lsmr
from scipy.spatial import KDTree

from jaxgmrf._slabs import fetched
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.discretisation import cell_size
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import Placement
from jaxgmrf.inputs.columns import as_matrix, side_by_side, unit_columns
from jaxgmrf.inputs.covariates import flat_effects, own_rows
from jaxgmrf.likelihoods.base import for_predictors
from jaxgmrf.operators.algebra import Product, SideBySide
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.entries import NoEntries, to_scipy
from jaxgmrf.operators.host import HostMatrix

#: A boundary matters once it changes the variance at the data by this share, on average.
MAX_INFLATION = 0.1
#: The coverage of 95% intervals below which the spacing matters, and the one to aim for.
LEAST_COVERAGE, _GOOD_COVERAGE = 0.92, 0.94
#: Interpolation loses this many times the variance of the waves that are shorter than two cells.
_LOSS = 1.5
#: From a range of this share of the data's width, a field's level holds much of its variance.
_LONG_RANGE = 0.75
#: A prior holds the intercept still if its variance is below this share of the field's.
_TIGHT = 0.1


class Matern(NamedTuple):
    """A field's typical parameters."""

    kappa: float
    smoothness: float
    ndim: int
    variance: float = math.nan

    @property
    def range(self) -> float:
        return math.sqrt(8 * self.smoothness) / self.kappa

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        x, nu = np.clip(self.kappa * distance, 1e-6, 500), self.smoothness
        return np.nan_to_num(2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), nan=1.0)

    def short_share(self, spacing: Any) -> Any:
        """The share of the variance that is in waves shorter than two cells."""
        tail = 1 / (1 + (math.pi / spacing / self.kappa) ** 2)
        return special.betainc(self.smoothness, self.ndim / 2, tail)

    def unresolved(self, spacing: Any) -> Any:
        """The variance that interpolation between nodes so far apart misses."""
        return self.variance * np.minimum(_LOSS * self.short_share(spacing), 1)

    def coverage(self, spacing: float, gap: float, noise: float) -> float:
        """That of the field's 95% intervals, for data `gap` apart with this noise variance.

        The intervals are those of Wiener's filter, over the waves that the nodes can hold.
        """
        d, nu = self.ndim, self.smoothness
        waves = np.geomspace(1e-3, 1, 200) * math.pi / spacing
        scale = (4 * math.pi) ** (d / 2) * special.gamma(nu + d / 2) / special.gamma(nu)
        power = (
            self.variance * scale / self.kappa**d / (1 + (waves / self.kappa) ** 2) ** (nu + d / 2)
        )
        white = (noise + self.unresolved(max(gap, spacing))) * gap**d
        shells = 2 * (waves**2 / 4 / math.pi) ** (d / 2) / special.gamma(d / 2)
        stated = np.trapezoid(shells / (1 / power + 1 / white), np.log(waves))
        return special.erf(1.96 * math.sqrt(stated / (stated + self.unresolved(spacing)) / 2))


class Finding(NamedTuple):
    """A sentence with its remedy, and what that asks of the field's domain."""

    text: str
    field: Hashable
    spacing: float = math.inf
    is_narrow: bool = False


def advice_on(model: Any, y: Any, noise_sd: Any) -> tuple[str, ...]:
    """The sentences of the `findings`. `noise_sd` is that of the model as it was solved."""
    if np.ndim(noise_sd):
        noise_sd = fetched(noise_sd)[own_rows(model)]
    return tuple(found.text for found in findings(model, y, noise_sd))


@np.errstate(all="ignore")  # the estimates of a fit that failed can be absurd
def findings(model: Any, y: Any, noise_sd: Any) -> list[Finding]:
    """`noise_sd` is that of the data's own rows, or of their pseudo-data."""
    if isinstance(model, GMRF):
        return [found for p in model._placements for found in _advise(p, None, None, False)]
    seen = ~np.isnan(np.asarray(y)).reshape(-1, model.size)[0]
    seen, sd = for_predictors(model._likelihood, seen), fetched(noise_sd).astype(float)
    information, placements = (
        seen / (sd[: len(seen)] if sd.ndim else sd) ** 2,
        model.field._placements,
    )
    sentences: list[Finding] = []
    finest = min(placements, key=lambda p: cell_size(p.domain), default=None)
    for placement in placements:
        design = _design_of(model, placement)
        if design is not None:
            rows, own = design[seen], seen & (np.diff(design.indptr) > 0)
            sentences += _advise(placement, abs(design[own]), information[own], placement is finest)
            sentences += (
                Finding(x, placement.name) for x in _on_level(model, placement, rows, seen)
            )
    return sentences


def _design_of(model: Any, placement: Placement) -> sp.csr_array | None:
    """The field's own design, if its entries are at hand."""
    design, size = model.A, placement.copies * placement.domain.size
    if isinstance(design, SideBySide) and model._components is not None:
        starts = itertools.accumulate((block.shape[1] for block in design.blocks), initial=0)
        design = dict(zip(starts, design.blocks, strict=False)).get(placement.start, design)
    if design.shape[1] != size or isinstance(design, Dense):
        return None
    if isinstance(design, Diagonal):
        return sp.eye_array(size, format="csr")
    try:
        return (
            HostMatrix.of(design).matrix if isinstance(design, Product) else to_scipy(design, "A")
        )
    except (TypeError, NoEntries):
        return None


def _typical(placement: Placement) -> Matern | None:
    """None for a field that has no range."""
    domain, alpha = placement.domain, placement.alpha
    if placement.decay is None or not (nu := float(alpha) - domain.ndim / 2) > 0:
        return None
    sigma = math.nan if placement.sigma is None else float(np.median(fetched(placement.sigma)))
    kappa = np.median(fetched(placement.decay).astype(float)) / cell_size(domain)
    return Matern(kappa, nu, domain.ndim, np.square(sigma)) if 0 < kappa < np.inf else None


def _subject(placement: Placement) -> str:
    return "the field" if placement.name is None else f"the field {placement.name!r}"


def _advise(
    placement: Placement, rows: sp.csr_array | None, information: Any, finest: bool
) -> Iterator[Finding]:
    domain, field, subject = placement.domain, _typical(placement), _subject(placement)
    counts = np.ones(placement.copies * domain.size) if rows is None else rows.sum(axis=0)
    if field is None or not counts.sum() > 0:
        return
    weights = counts.reshape(placement.copies, -1).sum(axis=0) / counts.sum()
    for text in _on_boundary(field, placement, weights, subject):
        yield Finding(text, placement.name, is_narrow=True)
    between_nodes = rows is not None and np.mean(np.diff(rows.indptr) > 1) > 0.5
    if finest and between_nodes and placement.copies == 1 and field.variance > 0:
        for text, spacing in _on_spacing(field, domain, weights, information, subject):
            yield Finding(text, placement.name, spacing)


def inflation(field: Matern, domain: Grid | Mesh, weights: np.ndarray, stretch: Any = 1.0) -> float:
    """The share by which mirror images in the boundary change the variance, on average."""
    if isinstance(domain, Mesh):
        if not len(border := _border(domain)):
            return 0.0
        used = np.flatnonzero(weights)
        distances = KDTree(border).query(domain.vertices[used])[0]
        return float(weights[used] @ field.correlation(2 * distances))
    total, stretch = 0.0, np.broadcast_to(stretch, domain.ndim)
    for axis, length in enumerate(domain.shape):
        if domain.boundary[axis] != "periodic" and length > 1:
            shares = np.moveaxis(weights.reshape(domain.shape), axis, 0).reshape(length, -1).sum(1)
            distances = (np.arange(length) + 0.5) * domain.spacing[axis] / stretch[axis]
            total += (shares + shares[::-1]) @ field.correlation(2 * distances)
    return total


def _border(mesh: Mesh) -> np.ndarray:
    """The vertices of the facets that only one cell has."""
    cell, corner = np.nonzero(mesh._locator.neighbours < 0)
    facets = mesh.cells[cell][np.arange(mesh.ndim + 1) != corner[:, None]]
    return mesh.vertices[np.unique(facets)]


def _on_boundary(
    field: Matern, placement: Placement, weights: np.ndarray, subject: str
) -> Iterator[str]:
    domain, stretch = placement.domain, np.ones(field.ndim)
    if isinstance(domain, Grid) and (H := placement.anisotropy) is not None and H.ndim < 3:
        matrix = np.diag(np.asarray(H, float)) if H.ndim == 1 else np.asarray(H, float)
        stretch = np.sqrt(matrix.diagonal() / np.linalg.det(matrix) ** (1 / field.ndim))
    if (share := inflation(field, domain, weights, stretch)) <= MAX_INFLATION:
        return
    if isinstance(domain, Grid):
        nodes = np.ceil(field.range * stretch / domain.spacing).astype(int) + domain.padding
        nodes[np.array(domain.boundary) == "periodic"] = 0
        padding = nodes.max() if nodes.min() > 0.8 * nodes.max() else tuple(nodes.tolist())
        remedy = f"give the grid padding={padding}"
        too_long = field.range > 2 * np.multiply(domain.shape, domain.spacing).max()
    else:
        remedy = f"widen the mesh's buffer by {field.range:.3g}"
        too_long = field.range > 2 * np.ptp(domain.vertices, axis=0).max()
    if too_long:
        remedy = "model the trend with covariates, or give the range a prior"
    yield (
        f"The boundary is near beside the range of {subject}, {field.range:.3g}: it changes the "
        f"variance at the data by about {share:.0%}, which biases the range and sigma. Unless it "
        f"is a real edge, {remedy}."
    )


def _on_spacing(
    field: Matern, domain: Grid | Mesh, weights: np.ndarray, information: np.ndarray, subject: str
) -> Iterator[tuple[str, float]]:
    if isinstance(domain, Grid):
        points, spacing = domain.points, math.prod(domain.spacing) ** (1 / field.ndim)
    else:
        points, spacing = domain.vertices, float(weights @ domain.mass ** (1 / field.ndim))
    volume = _occupied(points, weights, spacing, field.ndim, len(information))
    gap, noise = (volume / len(information)) ** (1 / field.ndim), 1 / information.mean()
    is_precise = noise < field.variance * (1 - field.short_share(spacing))
    # Below the cell size sigma overstates the field, and building it has warned of that already.
    if not is_precise and field.range < cell_size(domain):
        return
    if not (coverage := field.coverage(spacing, gap, noise)) < LEAST_COVERAGE:
        return
    finer = spacing * 0.9 ** np.arange(1, 40)
    enough = next((h for h in finer if field.coverage(h, gap, noise) >= _GOOD_COVERAGE), finer[-1])
    cause = "for data this precise" if is_precise else f"beside its range, {field.range:.3g}"
    yield (
        f"The spacing of {subject}, {spacing:.3g}, is coarse {cause}: between nodes, "
        f"its 95% intervals may cover only {coverage:.0%}, and the noise takes up the rest. To map "
        f"the field itself, use a spacing of {enough:.2g}.",
        float(enough),
    )


def _occupied(
    points: np.ndarray, weights: np.ndarray, spacing: float, ndim: int, count: int
) -> float:
    """The volume that the data lie in, from the boxes that hold about eight of them each."""
    used = points[weights > 0]
    side = max(np.ptp(used, axis=0).max() * (8 / max(count, 8)) ** (1 / ndim), spacing)
    boxes = np.unique(((used - used.min(axis=0)) / side * (1 - 1e-9)).astype(int), axis=0)
    return len(boxes) * side**ndim


def _on_level(
    model: Any, placement: Placement, rows: sp.csr_array, seen: np.ndarray
) -> Iterator[str]:
    """A field that is much the same at all the data cannot be told from an intercept."""
    domain, field = placement.domain, _typical(placement)
    if field is None or placement.copies > 1 or not (level := rows.sum(axis=1)).any():
        return
    points = domain.points if isinstance(domain, Grid) else domain.vertices
    width = np.ptp(points[np.flatnonzero(np.bincount(rows.nonzero()[1]))], axis=0).max()
    if field.range < _LONG_RANGE * width or not _is_mimicked(model, level, seen, field.variance):
        return
    if (null := model.field.precision._null_space()) is not None and null.fixed.shape[1]:
        nodes = np.arange(model.field.size) - placement.start
        ones = ((nodes >= 0) & (nodes < rows.shape[1])).astype(null.fixed.dtype)
        if np.linalg.norm(null.fixed.T @ ones) > 1e-3:  # a constraint holds the level already
            return
    yield (
        f"The range of {_subject(placement)}, {field.range:.3g}, is long beside the data's width, "
        f"{width:.3g}, so its level is confounded with the intercept. Alone, each has a wide sd, "
        "which is much the same everywhere. Predict their sum, or hold the field's mean at the "
        "data to zero, with field.constrain(A.T @ np.ones(A.shape[0]))."
    )


def _is_mimicked(model: Any, level: np.ndarray, seen: np.ndarray, variance: float) -> bool:
    """Whether coefficients can move the rows as the field's level does, and about as far."""
    parts = model._covariates, flat_effects(model.field.precision, model.A)
    if not (columns := [as_matrix(part, float)[seen] for part in parts if part is not None]):
        return False
    units = unit_columns(matrix := side_by_side(columns))
    if sp.issparse(units):  # a prior may let the columns be collinear, so it takes the least norm
        weights = lsmr(units, level, atol=1e-8, btol=1e-8)[0]
    else:
        weights = np.linalg.lstsq(units, level)[0]
    if np.linalg.norm(units @ weights - level) > 1e-3 * np.linalg.norm(level):
        return False
    if (prior := model.coefficient_prior) is None:
        return True
    shifts = np.nan_to_num(weights / np.sqrt((matrix * matrix).sum(axis=0)))[: len(prior.scale)]
    return not np.sum((shifts / np.asarray(prior.scale)) ** 2) * variance > 1 / _TIGHT
