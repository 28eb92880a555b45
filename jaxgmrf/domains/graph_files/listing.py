"""The links that a file lists, and their checks as a whole."""

from typing import NamedTuple

import numpy as np

from jaxgmrf.domains.graph import Graph, merge_edges
from jaxgmrf.domains.graph_files.text import FileFault


class Listing(NamedTuple):
    """Links from ids[rows] to ids[columns], each with its weight and its line in the file."""

    ids: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    lines: np.ndarray
    # Whether the format lists each edge from both ends; None if that is the writer's choice.
    two_sided: bool | None


def to_graph(listing: Listing, symmetrize: bool) -> Graph:
    """The graph, or a fault at the first link that is invalid, one-sided or contradicted."""
    ids, rows, columns, weights, lines, two_sided = listing
    if two_sided is None:
        two_sided = _mostly_mutual(listing)
    if two_sided and _row_standardised(listing):
        weights = np.sign(weights)

    def explain(k: int, other: int | None) -> str:
        a, b = ids[[rows[k], columns[k]]].tolist()
        if other is None:
            message = (
                f"{a!r} has the neighbour {b!r}, but {b!r} does not have {a!r}. If the file is "
                "whole and its links are one-way (one triangle, or nearest neighbours), pass "
                "symmetrize=True."
            )
        elif other == k:
            message = (
                f"The link from {a!r} to {b!r} has weight {weights[k]:g}, but weights must be "
                "finite and not negative. Correct it, or for a precision matrix use Graph(Q != 0)."
            )
        else:
            message = (
                f"The edge between {a!r} and {b!r} has weight {weights[k]:.15g}, but "
                f"{weights[other]:.15g} on line {lines[other]}. Make them equal, or leave the "
                "weights out."
            )
        raise FileFault(int(lines[k]), message)

    edges, values = merge_edges(
        rows, columns, weights, explain, two_sided=two_sided and not symmetrize
    )
    return Graph.from_edges(ids[edges], ids=ids, weights=values)


def describe_repeats(listing: Listing, program: str) -> str | None:
    """What to say of links that are listed twice, for a format whose own `program` adds them."""
    ids, rows, columns, weights, lines, two_sided = listing
    real = np.flatnonzero((rows != columns) & (weights != 0))
    ends = np.array([rows[real], columns[real]], np.int64)
    ends = ends if two_sided else np.sort(ends, axis=0)
    _, first, link = np.unique(ends[0] << 32 | ends[1], return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[link] != np.arange(len(real)))
    if not len(repeats):
        return None
    k, earlier = real[repeats[0]], real[first[link[repeats[0]]]]
    mirrored = ", in the other triangle of a symmetric matrix" * bool(rows[k] != rows[earlier])
    others = f" (as with {len(repeats) - 1:,} more)" if len(repeats) > 1 else ""
    return (
        f"line {lines[k]}: The entry ({ids[rows[k]]}, {ids[columns[k]]}) repeats the one on line "
        f"{lines[earlier]}{mirrored}{others}. It counts once here, but {program} adds repeats up. "
        "List it once, with the weight that is meant."
    )


def _mostly_mutual(listing: Listing) -> bool:
    """A list that gives most edges both ways means to give all, so the rest are a sign of loss."""
    real = (listing.rows != listing.columns) & (listing.weights != 0)
    rows, columns = listing.rows[real], listing.columns[real]
    links = len(np.unique(rows << 32 | columns))
    edges = len(np.unique(np.minimum(rows, columns) << 32 | np.maximum(rows, columns)))
    return links > 1.5 * edges


def _row_standardised(listing: Listing) -> bool:
    """Whether the weights are 1 / degree, as printed, and so make a plain graph unsymmetric."""
    real = listing.weights != 0
    rows, columns, weights = listing.rows[real], listing.columns[real], listing.weights[real]
    degrees = np.bincount(rows, minlength=len(listing.ids))
    uneven = (degrees[rows] != degrees[columns]).any()
    return bool(uneven and np.allclose(weights, 1 / degrees[rows], rtol=1e-3, atol=5e-4))
