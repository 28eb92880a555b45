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
from jaxgmrf._slabs import fetched, is_long
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.columns import (
    Matrix,
    SparseColumns,
    as_matrix,
    dense,
    independence,
    is_large,
    is_mostly_zeros,
    normal_equations,
    side_by_side,
    unit_columns,
)
from jaxgmrf.inputs.frames import ColumnNames, entries_of_table
from jaxgmrf.inputs.images import with_padding
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator

#: Unit columns are collinear if a unit combination of them is within so many rounding errors of 0.
COLLINEAR = 100

Covariates = Array | SparseColumns


def as_covariates(values: Any, count: int, field: GMRF) -> Covariates:
    """A finite matrix with so many rows. A large one that is mostly zeros keeps only the rest."""
    if isinstance(values, Array) and is_long(values) and not is_traced(values):
        values = fetched(values)  # the host checks them
    entries = _few_entries(values := entries_of_table(values))
    matrix = as_finite(dense(values), "covariates") if entries is None else entries
    matrix = with_padding(field, count, matrix)
    if matrix.ndim not in (1, 2) or matrix.shape[0] != count:
        raise ValueError(f"covariates has shape {matrix.shape}, but needs ({count}, k).")
    if entries is not None:
        return SparseColumns.of(matrix)
    if matrix.ndim == 2:
        return matrix
    return matrix[:, None] if is_traced(matrix) else constant(np.asarray(matrix)[:, None])


def _few_entries(values: Any) -> sp.csr_array | None:
    """None unless it is a large matrix that is mostly zeros, and whose values are at hand."""
    if isinstance(values, Array):
        is_plain = not is_traced(values) and len(values.devices()) == 1
    else:
        is_plain = sp.issparse(values) or isinstance(values, np.ndarray)
    if not is_plain or np.ma.isMaskedArray(values) or not is_large(values.shape):
        return None
    values = values if sp.issparse(values) else np.asarray(values)
    if values.dtype.char not in "?bBhHiIlLqQfd" or not values.dtype.isnative:
        return None
    if not is_mostly_zeros(values):
        return None
    entries = sp.coo_array(values)
    if not (finite := np.isfinite(entries.data)).all():
        row, column = (places[finite.argmin()] for places in entries.coords)
        raise ValueError(
            f"covariates must be finite, but covariates[{row}, {column}] is NaN or infinite. "
            "Remove or replace it."
        )
    return entries.tocsr()


@pytree
class CoefficientPrior:
    """Independent normals. Each acts as one more observation, of its coefficient alone."""

    loc: Array
    scale: Array

    @classmethod
    def of(cls, given: Any, covariates: Covariates | None) -> CoefficientPrior | None:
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
        dtype = jnp.result_type(loc, scale, covariates.dtype)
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


def flat_covariates(model: Any) -> Covariates | None:
    """Those whose coefficients only the data decide."""
    return model._covariates if model.coefficient_prior is None else None


def own_rows(model: Any) -> slice:
    """Where the rows of its design are, once its prior has become rows ahead of them."""
    first = 0 if model.coefficient_prior is None else count_coefficients(model)
    return slice(first, first + model.A.shape[0])


def count_coefficients(model: Any) -> int:
    """Those of the user's own covariates. A bare field has none."""
    return 0 if getattr(model, "_covariates", None) is None else model._covariates.shape[1]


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
    given = dense(model._covariates), coefficients, 0.0 if model.offset is None else model.offset
    offset = precomputed(lambda X, beta, known: known + matmul(X, beta), *given)
    return assign(copy.copy(model), _covariates=None, offset=offset, _header=None)


def join_columns(first: Any, second: Array | None) -> Any:
    """Both arrays side by side, or whichever exists."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, SparseColumns) and not is_traced(first, second):
        return SparseColumns.of(side_by_side([as_matrix(first), as_matrix(second)]))
    return xp.hstack([dense(first), second])


@dataclasses.dataclass(frozen=True)
class Trend:
    """On the host, the columns that have a flat prior: covariates, then a field's flat effects."""

    matrix: Matrix
    #: What messages call each covariate.
    labels: list[str]
    #: Unit columns whose combination is this short are collinear, to working precision.
    rounding: float

    @classmethod
    def of(
        cls, field: GMRF, A: Operator, covariates: Covariates | None, header: ColumnNames | None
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
        return cls(side_by_side([as_matrix(x, float) for x in parts]), labels, COLLINEAR * eps)

    def require_identified(self, seen: np.ndarray | None = None) -> None:
        """Refuse columns that the rows which are `seen` cannot tell apart."""
        matrix = self.matrix if seen is None else self.matrix[seen]
        if matrix.shape[1] >= matrix.shape[0]:
            raise ValueError(_TOO_FEW)
        if sp.issparse(matrix) and normal_equations(unit_columns(matrix), self.rounding):
            return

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
        if not dense(matrix[:, [column]]).any():
            raise ValueError(
                f"{subject} has no data: it is zero in every row but those that are missing, or "
                "have no exposure or trials, and so is collinear with any other. Drop it."
            )
        raise ValueError(
            f"{subject} is collinear with those before it, to working precision, in the rows that "
            "have data. Drop it, or centre the columns that have a large offset."
        )


_TOO_FEW = "There must be more observations than covariates and flat directions."
