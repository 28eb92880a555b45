"""Fields made of other fields: separable products, and independent ones taken together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgmrf._checks import as_finite, require_memory
from jaxgmrf._host import precomputed, xp
from jaxgmrf.domains.grid import Grid
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import placed
from jaxgmrf.fields.series import Stationary
from jaxgmrf.linalg.covariance import covariance_of
from jaxgmrf.operators.blocks import BlockDiagonal, Separable, joint_null_space
from jaxgmrf.operators.facts import is_given_by_covariance
from jaxgmrf.operators.product_null_space import product_null_space
from jaxgmrf.operators.subspace import Intrinsic


def separable(time: GMRF, space: GMRF, *, mean: Any = 0.0) -> GMRF:
    """The field whose covariance is that of `time` times that of `space`.

    Its nodes are all of space at the first time, then at the second, and so on. The means of both
    factors are added to `mean`. Leave one factor's `sigma` at 1, since only the product counts.

    A factor's constraints hold at every node of the other. So do its flat directions, which become
    constraints: with a `random_walk` in time, each place's series sums to zero.

    Args:
        time: usually `ar1(steps, rho)`; `iid(count)` gives independent replicates.
        space: any field.
        mean: one number, one for each node, or an array of shape (time.size, space.size).

    Returns:
        A `GMRF` of time.size × space.size nodes.

    Raises:
        ValueError: if one factor is intrinsic or constrained, and the other is given by its
            covariance.
    """
    for name, part in (("time", time), ("space", space)):
        require_field(part, name)
    shape, mean = (time.size, space.size), as_finite(mean, "mean")
    if mean.shape not in ((), shape, (time.size * space.size,)):
        raise ValueError(f"mean has shape {mean.shape}, but must be a number or have {shape}.")
    require_memory(4 * shape[0] * shape[1], mean.dtype, "This field", "Use fewer nodes or steps.")
    mean = precomputed(
        lambda a, b, c: (a[:, None] + b + c.reshape(shape * (c.ndim > 0))).ravel(),
        time.mean,
        space.mean,
        mean,
    )
    precisions = time.precision, space.precision
    null, product = product_null_space(*precisions), Separable(*precisions)
    if not any(map(is_given_by_covariance, precisions)):
        field = GMRF(product if null is None else Intrinsic(product, null), mean)
    elif null is None:
        field = GMRF.from_covariance(Separable(*map(covariance_of, precisions)), mean)
    else:
        raise ValueError(
            "A field that is given by its covariance cannot be crossed with an intrinsic or a "
            "constrained one. Use a proper one, such as jg.ar1 for a random walk."
        )
    whole = (p for p in space._placements if p.copies * p.domain.size == space.size)
    steps = _steps_of(time)
    notes = (
        dataclasses.replace(p, copies=p.copies * time.size, steps=steps if p.copies == 1 else None)
        for p in whole
    )
    return placed(field, *notes)


def _steps_of(time: GMRF) -> np.ndarray | None:
    """The distances between a series' nodes, or None if it is not known to have any."""
    parts = jax.tree.leaves(time.precision, lambda part: isinstance(part, Stationary))
    on_grid = any(isinstance(p.domain, Grid) and p.domain.ndim == 1 for p in time._placements)
    is_even = on_grid or any(isinstance(x, Stationary) and not x.rho.ndim for x in parts)
    return np.ones(time.size - 1) if is_even else None


def require_field(field: Any, name: str) -> None:
    """Refuse anything but a `GMRF`."""
    if not isinstance(field, GMRF):
        raise TypeError(f"{name} must be a GMRF. Wrap a precision matrix as jg.GMRF(Q).")


def joined(fields: Sequence[GMRF]) -> GMRF:
    """Independent fields as one, with their nodes one after another."""
    precisions = tuple(field.precision for field in fields)
    mean = precomputed(xp.concatenate, [field.mean for field in fields])
    null = joint_null_space(precisions, mean.dtype)
    if not any(map(is_given_by_covariance, precisions)):
        blocks = BlockDiagonal(precisions)
        return GMRF(blocks if null is None else Intrinsic(blocks, null), mean)
    if null is not None and null.flat.shape[1]:
        raise ValueError(
            "A field with flat directions cannot be added to one that is given by its covariance. "
            "Constrain them, as with field.constrain(np.ones(field.size)), and add an intercept."
        )
    return GMRF.from_covariance(BlockDiagonal(tuple(map(covariance_of, precisions))), mean)
