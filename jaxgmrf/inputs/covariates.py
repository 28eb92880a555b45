"""Covariates as users hold them, and whether data can decide their coefficients."""

from __future__ import annotations

import bisect
import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_finite, as_positive
from jaxgmrf._host import in_jax, precomputed, xp
from jaxgmrf._pytree import assign, constant, is_traced, pytree
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.frames import ColumnNames
from jaxgmrf.inputs.images import with_padding
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator

#: Unit columns are collinear if a unit combination of them is within so many rounding errors of 0.
COLLINEAR = 100
#: So many indicators are worth treating as sparse, if they have at most so many ones in a mean row.
_MANY_LEVELS, _MOST_FACTORS = 32, 4


def as_covariates(values: Any, count: int, field: GMRF) -> Array:
    """A finite matrix with so many rows."""
    matrix = with_padding(field, count, as_finite(values, "covariates"))
    if matrix.ndim not in (1, 2) or len(matrix) != count:
        raise ValueError(f"covariates has shape {matrix.shape}, but needs ({count}, k).")
    if matrix.ndim == 2:
        return matrix
    return matrix[:, None] if is_traced(matrix) else constant(np.asarray(matrix)[:, None])


@pytree
class CoefficientPrior:
    """Independent normals. Each acts as one more observation, of its coefficient alone."""

    loc: Array
    scale: Array

    @classmethod
    def of(cls, given: Any, covariates: Array | None) -> CoefficientPrior | None:
        if given is None:
            return None
        from numpyro import distributions

        while isinstance(given, distributions.Independent | distributions.ExpandedDistribution):
            given = given.base_dist
        if not isinstance(given, distributions.Normal | cls):
            raise TypeError(
                "coefficient_prior must be a numpyro.distributions.Normal, but is a "
                f"{type(given).__name__}. For another prior, make the coefficients parameters, and "
                "pass X @ beta as the offset."
            )
        if covariates is None:
            raise ValueError("coefficient_prior was given, but there are no covariates.")
        loc = as_finite(given.loc, "coefficient_prior.loc")
        scale, count = as_positive(given.scale, "coefficient_prior.scale"), covariates.shape[1]
        if not {loc.shape, scale.shape} <= {(), (1,), (count,)}:
            raise ValueError(
                f"coefficient_prior has the shapes {loc.shape} and {scale.shape}, but needs one "
                f"number or one for each of the {count} covariates."
            )
        dtype = jnp.result_type(loc, scale, covariates)
        return cls(
            *precomputed(
                lambda *x: xp.broadcast_arrays(*x, np.ones(count, dtype))[:2],
                loc,
                scale,
                dtype=dtype,
            )
        )

    def sample(self, key: Array, count: int) -> Array:
        return self.loc + self.scale * jax.random.normal(
            key, (count, len(self.loc)), self.loc.dtype
        )


def flat_covariates(model: Any) -> Array | None:
    """Those whose coefficients only the data decide."""
    return model.covariates if model.coefficient_prior is None else None


def own_rows(model: Any) -> slice:
    """Where its observations are, once its prior has become rows ahead of them."""
    first = 0 if model.coefficient_prior is None else count_coefficients(model)
    return slice(first, first + model.size)


def count_coefficients(model: Any) -> int:
    """Those of the user's own covariates. A bare field has none."""
    return 0 if getattr(model, "covariates", None) is None else model.covariates.shape[1]


def flat_effects(precision: Operator, design: Operator | None) -> Any:
    """What the design sees of the directions in which an intrinsic field's density is flat."""
    null = precision._null_space()
    if null is None or not null.flat.shape[1]:
        return None
    if design is None or not in_jax(null.flat):
        return null.flat if design is None else design._apply(null.flat)
    with jax.ensure_compile_time_eval():
        return design @ null.flat


def at_coefficients(model: Any, coefficients: Array) -> Any:
    """The model with these coefficients known."""
    given = model.covariates, coefficients, 0.0 if model.offset is None else model.offset
    offset = precomputed(lambda X, beta, known: known + matmul(X, beta), *given)
    return assign(copy.copy(model), covariates=None, offset=offset, _header=None)


def join_columns(first: Array | None, second: Array | None) -> Array | None:
    """Both arrays side by side, or whichever exists."""
    if first is None or second is None:
        return second if first is None else first
    return xp.hstack([first, second])


@dataclasses.dataclass(frozen=True)
class Trend:
    """On the host, the columns that have a flat prior: covariates, then a field's flat effects."""

    matrix: np.ndarray
    #: What messages call each covariate.
    labels: list[str]
    #: Unit columns whose combination is this short are collinear, to working precision.
    rounding: float

    @classmethod
    def of(
        cls, field: GMRF, A: Operator, covariates: Array | None, header: ColumnNames | None
    ) -> Trend | None:
        """None if there are no such columns, or they are traced."""
        parts = [
            part for part in (covariates, flat_effects(field.precision, A)) if part is not None
        ]
        width = sum(part.shape[1] for part in parts)
        if width >= A.shape[0]:
            raise ValueError(_TOO_FEW)
        if not width or is_traced(parts):
            return None
        labels = [str(k) for k in range(0 if covariates is None else covariates.shape[1])]
        if header is not None and covariates is not None and not header.are_numbered:
            labels = [f"{k} ({name!r})" for k, name in zip(labels, header.names, strict=True)]
        eps = max(float(np.finfo(part.dtype).eps) for part in parts)
        arrays = [np.asarray(part, float) for part in parts]
        return cls(np.hstack(arrays) if len(arrays) > 1 else arrays[0], labels, COLLINEAR * eps)

    def require_identified(self, seen: np.ndarray | None = None) -> None:
        """Refuse columns that the rows which are `seen` cannot tell apart."""
        matrix = self.matrix if seen is None else self.matrix[seen]
        if matrix.shape[1] >= len(matrix):
            raise ValueError(_TOO_FEW)

        def is_collinear(width: int) -> bool:
            return independence(matrix[:, :width]) <= self.rounding

        if not is_collinear(count := matrix.shape[1]):
            return
        column = bisect.bisect(range(1, count + 1), False, key=is_collinear)
        if column >= len(self.labels):
            raise ValueError(
                "The data cannot decide the intrinsic field's null space: A does not see all of "
                "it, or a covariate such as an intercept mimics it. Drop that covariate, or fix "
                "that direction, as with field.constrain(np.ones(field.size))."
            )
        subject = f"Column {self.labels[column]} of covariates"
        if not matrix[:, column].any():
            raise ValueError(
                f"{subject} has no data: it is zero in every row but those that are missing, or "
                "have no exposure or trials, and so is collinear with any other. Drop it."
            )
        raise ValueError(
            f"{subject} is collinear with those before it, to working precision, in the rows that "
            "have data. Drop it, or centre the columns that have a large offset."
        )


_TOO_FEW = "There must be more observations than covariates and flat directions."


def indicator_columns(matrix: np.ndarray) -> tuple[np.ndarray, sp.csc_array] | None:
    """The indices and the entries of the columns that hold a few ones, if there are many such."""
    if matrix.shape[1] < _MANY_LEVELS:
        return None
    ones = matrix == 1
    counts = ones.sum(axis=0)
    is_level = (counts == (matrix != 0).sum(axis=0)) & (counts > 0) & (counts < len(matrix) / 4)
    if is_level.sum() < _MANY_LEVELS or counts[is_level].sum() > _MOST_FACTORS * len(matrix):
        return None
    places = np.divmod(np.flatnonzero(ones & is_level), matrix.shape[1])
    entries = sp.csc_array((np.ones(len(places[0])), places), matrix.shape)
    return np.flatnonzero(is_level), entries[:, is_level]


def independence(matrix: np.ndarray) -> float:
    """The length of the shortest unit combination of the `unit_columns`, for a tall matrix."""
    if (found := indicator_columns(matrix)) is None:
        triangle = np.asarray(np.linalg.qr(unit_columns(matrix), mode="r"))
    else:
        # One factor's levels are orthogonal, so only the other columns need dense algebra.
        columns, levels = (x[..., _largest_factor(found[1])] for x in found)
        if len(columns) == matrix.shape[1]:
            return 1.0
        levels = levels @ sp.diags_array(levels.sum(axis=0) ** -0.5)
        rest = unit_columns(np.delete(matrix, columns, axis=1))
        rest -= levels @ (shares := levels.T @ rest)
        rest -= levels @ (levels.T @ rest)  # this removes the rounding of long sums
        above, below = (np.linalg.qr(x, mode="r") for x in (shares, rest))
        triangle = np.block(
            [[np.eye(len(above)), above], [np.zeros((len(below), len(above))), below]]
        )
    # The triangle's diagonal would miss a small column that is a difference of large ones.
    return float(np.linalg.svd(triangle, compute_uv=False)[-1])


def _largest_factor(indicators: sp.csc_array) -> slice:
    """The longest run of columns in which no two share a row."""
    owners, best, start = np.full(indicators.shape[0], -1), slice(0, 0), 0
    for column, rows in enumerate(np.split(indicators.indices, indicators.indptr[1:-1])):
        start, owners[rows] = max(start, owners[rows].max() + 1), column
        best = slice(start, column + 1) if column + 1 - start > best.stop - best.start else best
    return best


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Each column over its length, so that no unit matters. Zero columns stay zero."""
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1)
