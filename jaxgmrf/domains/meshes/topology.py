"""How the cells of a mesh meet."""

import numpy as np


def find_repeat(cells: np.ndarray) -> tuple[int, int] | None:
    """The rows of two cells with the same vertices in any order, if there are any."""
    suspects = _repeated(_codes(cells).sum(axis=1))
    return _first_pair(suspects, np.sort(cells[suspects], axis=1))


def find_fold(cells: np.ndarray, positive: np.ndarray) -> tuple[int, int] | None:
    """The rows of two cells on the same side of a facet that they share, if there are any.

    `positive` is the orientation of each cell, whose vertices must be in ascending order.
    """
    width = cells.shape[1]
    sides = positive[:, None] ^ (np.arange(width) % 2 == 1)
    rows, corners = np.divmod(_repeated((_facet_codes(cells) + sides).ravel()), width)
    facets = cells[rows][np.arange(width) != corners[:, None]].reshape(-1, width - 1)
    return _first_pair(rows, np.column_stack([facets, sides[rows, corners]]))


def guess_neighbours(cells: np.ndarray) -> np.ndarray:
    """The cell across the facet opposite each corner, or -1. Wrong only if two codes collide."""
    codes = _facet_codes(cells).ravel()
    order = np.argsort(codes)
    codes = codes[order]
    pairs = np.flatnonzero(codes[1:] == codes[:-1])
    left, right = order[pairs], order[pairs + 1]
    neighbours = np.full(cells.size, -1, np.int32)
    neighbours[left], neighbours[right] = right // cells.shape[1], left // cells.shape[1]
    return neighbours.reshape(cells.shape)


def _codes(cells: np.ndarray) -> np.ndarray:
    """A random 64-bit code for each vertex. Their sums name sets, and sort faster than rows."""
    return np.random.default_rng(0).integers(2**64, size=cells.max() + 1, dtype=np.uint64)[cells]


def _facet_codes(cells: np.ndarray) -> np.ndarray:
    codes = _codes(cells)
    return codes.sum(axis=1, keepdims=True) - codes


def _repeated(codes: np.ndarray) -> np.ndarray:
    ordered = np.sort(codes)
    return np.flatnonzero(np.isin(codes, ordered[1:][ordered[1:] == ordered[:-1]]))


def _first_pair(rows: np.ndarray, keys: np.ndarray) -> tuple[int, int] | None:
    """Confirm on the vertices themselves what the codes suggest."""
    seen: dict[bytes, int] = {}
    for row, key in zip(rows, keys, strict=True):
        if (earlier := seen.setdefault(key.tobytes(), int(row))) != row:
            return earlier, int(row)
    return None
