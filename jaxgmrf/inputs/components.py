"""Models whose latent part is a sum of independent fields, each seen through its own design."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxgmrf.fields.combinations import joined, require_field
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import placed
from jaxgmrf.fields.series import warn_if_gaps_are_closed
from jaxgmrf.operators.algebra import SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.operators.elementary import Zero, identity


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Components:
    """The names and sizes of the fields, in the order of their nodes."""

    names: tuple[Hashable, ...]
    sizes: tuple[int, ...]

    def design(self, designs: Any, name: str, complete: bool) -> Operator:
        """The designs side by side. Unless `complete`, a field may be left out, or be 0."""
        if isinstance(designs, Operator) or is_sparse(designs) or hasattr(designs, "shape"):
            settled = not complete or self.names == tuple(range(len(self.names)))
            if settled and designs.shape[1:] == (sum(self.sizes),):
                return as_operator(designs)
            designs = None
        # Named fields have no order to go by: JAX sorts a dict that it is passed.
        if isinstance(designs, list | tuple) and set(self.names) == set(range(len(designs))):
            designs = dict(enumerate(designs))
        if not isinstance(designs, Mapping) or not designs:
            raise TypeError(
                f"The model is a sum of the fields {list(self.names)}, so {name} must be a dict "
                f"of designs, such as {{{self.names[0]!r}: A}}. In it, None means every node."
            )
        if unknown := [key for key in designs if key not in self.names]:
            raise ValueError(f"{name} names {unknown}, but the fields are {list(self.names)}.")
        if complete and (absent := [key for key in self.names if key not in designs]):
            raise ValueError(f"{name} has no design for {absent}. Give one, or drop the field.")
        if not complete and not (designs := {k: A for k, A in designs.items() if not is_zero(A)}):
            raise ValueError(f"{name} has no rows, since each design is 0. Give one a zero matrix.")
        sizes = dict(zip(self.names, self.sizes, strict=True))
        given = {key: as_design(A, sizes[key], f"{name}[{key!r}]") for key, A in designs.items()}
        rows = {key: A.shape[0] for key, A in given.items()}
        if len(set(rows.values())) > 1:
            raise ValueError(f"The designs in {name} need the same rows, but have {rows}.")
        count = max(rows.values())
        return SideBySide(tuple(given.get(key) or Zero((count, n)) for key, n in sizes.items()))

    def left_out(self, designs: Any) -> list[Hashable]:
        """The fields that the designs do not mention."""
        return [key for key in self.names if isinstance(designs, Mapping) and key not in designs]


def latent_part(
    field: Any, A: Any, known: Components | None
) -> tuple[GMRF, Operator, Components | None]:
    """One field and one design, from a field or from a dict or list of them.

    `dataclasses.replace` passes fields that are joined already, with their `known` components.
    """
    if isinstance(field, list | tuple):
        field = dict(enumerate(field))
    if isinstance(field, Mapping) and not field:
        raise ValueError("field is empty. Give at least one.")
    if not isinstance(field, Mapping):
        require_field(field, "field")
        warn_if_gaps_are_closed(field, A)
        if known is None or sum(known.sizes) != field.size:
            return field, as_design(A, field.size, "A"), None
        joint = known.design(A, "A", complete=True) if isinstance(A, Mapping) else A
        return field, as_design(joint, field.size, "A"), known
    for key, part in field.items():
        require_field(part, f"field[{key!r}]")
    components = Components(tuple(field), tuple(part.size for part in field.values()))
    starts = itertools.accumulate(components.sizes, initial=0)
    placements = (
        dataclasses.replace(own, start=start + own.start, name=name)
        for (name, part), start in zip(field.items(), starts, strict=False)
        for own in part._placements
    )
    whole = placed(joined(list(field.values())), *placements)
    design = components.design(A, "A", complete=True)
    for part, own in zip(field.values(), getattr(design, "blocks", ()), strict=False):
        warn_if_gaps_are_closed(part, own)
    return whole, design, components


def is_zero(term: Any) -> bool:
    """Whether a design or the covariates are given as 0 or False, which leaves them out."""
    return isinstance(term, int | float | np.number | np.bool_) and bool(term == 0)


def as_design(matrix: Any, size: int, name: str) -> Operator:
    """Check a design for a field of this size. None observes every node."""
    if isinstance(matrix, Mapping):
        raise TypeError(f"{name} is a dict, but the model has a single field. Give its design.")
    design = identity(size) if matrix is None else as_operator(matrix)
    if design.shape[1] != size:
        raise ValueError(
            f"{name} has shape {design.shape}, but the field has {size:,} nodes, and {name} needs "
            "a column for each. For coordinates, use the domain's projector(points)."
        )
    return design


def split(components: Components | None, x: Any) -> dict:
    """A model's `split`: each field's share of the last axis."""
    if components is None:
        raise TypeError("The model has a single field, so there is nothing to split.")
    names, sizes = components.names, components.sizes
    if np.shape(x)[-1:] != (sum(sizes),):
        raise ValueError(f"x has shape {np.shape(x)}, but needs (..., {sum(sizes)}).")
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return {key: x[..., a:b] for key, (a, b) in zip(names, edges, strict=True)}
