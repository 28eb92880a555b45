"""Undirected graphs, such as the neighbours among the regions of a map."""

from __future__ import annotations

import hashlib
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.csgraph import connected_components

from jaxgmrf._checks import as_count, has_masked
from jaxgmrf._pytree import assign

_MAX_NODES = 2**31 - 1
# Beyond this many nodes that no edge mentions, a size is likelier to be a mistake than a map.
MAX_UNLISTED = 10_000_000


@jax.tree_util.register_static
class Graph:
    """An undirected graph with positive weights. It is immutable, and compared by content.

    Args:
        adjacency: a symmetric, non-negative matrix (SciPy sparse, BCOO, BCSR, dense or a
            DataFrame), a libpysal W or Graph, or a networkx graph. Zeros are no edges, the
            diagonal is ignored, and a repeated entry counts once.
        ids: a name for each row. If `adjacency` has ids already, those ids in the order wanted.

    Attributes:
        size: the number of nodes.
        ids: the id of each node, 0 to size - 1 by default.
        edges: the node numbers i < j of each edge, as (m, 2), sorted.
        components: for each node, the number of its connected component.

    Raises:
        ValueError: if `adjacency` is not square and symmetric, a weight is negative or not finite,
            or `ids` repeat or do not match the nodes.
        TypeError: if `adjacency` is traced, or is neither a real matrix nor a graph.
    """

    size: int
    ids: np.ndarray
    edges: np.ndarray
    components: np.ndarray
    _csr: tuple[np.ndarray, np.ndarray, np.ndarray]
    _digest: bytes

    def __init__(self, adjacency: Any, *, ids: Any = None) -> None:
        matrix, own = _unwrap(adjacency)
        size, (rows, columns) = matrix.shape[0], matrix.coords
        names = _as_ids(own if ids is None else ids, size)
        if own is not None and ids is not None:
            position = _reordering(_as_ids(own, size), names)
            rows, columns = position[rows], position[columns]
        weights = _as_weights(matrix.data, "adjacency")

        def entry(k: int) -> str:
            return f"entry {tuple(names[[rows[k], columns[k]]].tolist())} is {weights[k]:.15g}"

        def explain(k: int, other: int | None) -> str:
            if other == k:
                return (
                    f"Weights must be finite and not negative, but {entry(k)}. Write 0 for no "
                    "edge. For the graph of a precision matrix Q, pass Q != 0."
                )
            if other is not None and rows[k] == rows[other]:
                return (
                    f"The adjacency repeats an entry with two values: {entry(k)} and "
                    f"{weights[other]:.15g}. Keep one, or add them up with sum_duplicates()."
                )
            found = f"The adjacency must be symmetric, but {entry(k)} and its mirror image is"
            if other is None:
                return (
                    f"{found} 0. If W holds one triangle, or one-way links such as nearest "
                    "neighbours, pass (W + W.T) > 0, or a triangle's W + W.T to keep its weights. "
                    "libpysal has w.symmetrize(), and networkx G.to_undirected()."
                )
            return (
                f"{found} {weights[other]:.15g}. If the rows of W were standardised, pass the "
                "original weights or W > 0; otherwise (W + W.T) / 2."
            )

        rounding = 1e-6 if matrix.dtype == np.float32 else 1e-12
        merged = merge_edges(rows, columns, weights, explain, two_sided=True, rounding=rounding)
        self.__setstate__((*merged, names))

    @classmethod
    def from_edges(
        cls, edges: Any, size: int | None = None, *, ids: Any = None, weights: Any = None
    ) -> Graph:
        """The graph with these edges, each listed in either direction or in both.

        Args:
            edges: pairs, as (m, 2). They are node numbers from 0, unless `ids` is given or they
                are strings: then they are ids.
            size: the number of nodes, if that is more than the edges show.
            ids: every node's id in the order wanted, islands included. Without it, strings are
                sorted (by value, if they are all digits).
            weights: one for each pair. Repeats of an edge must agree.

        Returns:
            A `Graph`. Pairs that join a node to itself, or have weight zero, give no edge.

        Raises:
            ValueError: if an end is not among the nodes, a weight is negative or not finite, or
                repeats of an edge disagree.
            TypeError: if `edges` is traced, or without `ids` is neither all numbers nor all
                strings.

        Examples:
            >>> graph = jg.Graph.from_edges([("b", "a"), ("b", "c")], ids=["a", "b", "c", "d"])
            >>> print(graph.edges.tolist(), graph.components)
            [[0, 1], [1, 2]] [0 0 0 1]
        """
        pairs = _as_pairs(edges)
        ends = _as_labels(pairs, "edges")
        if ids is None and ends.dtype.kind == "U":
            ids = sorted_ids(ends)
        if ids is None:
            names = _as_ids(None, _count_nodes(ends, size))
        else:
            names = _as_ids(ids, size)
            labels, ends = ends, positions(ends, names)
            if (bad := np.flatnonzero(ends < 0)).size:
                raise ValueError(
                    f"Edge {bad[0] // 2} has {labels.item(bad[0])!r}, which is not among the ids "
                    f"({names[:3].tolist()} and so on). Add it, or match their type. For edges "
                    "that are node numbers, pass np.asarray(ids)[edges]."
                )
        rows, columns = ends[::2], ends[1::2]
        values = np.ones(len(rows)) if weights is None else _as_weights(weights, "weights")
        if values.shape != rows.shape:
            raise ValueError(f"weights has shape {values.shape}, but needs ({len(rows)},).")

        def explain(k: int, other: int | None) -> str:
            pair = tuple(names[[rows[k], columns[k]]].tolist())
            found = f"Edge {k}, {pair}, has weight {values[k]:.15g}"
            if other is None or other == k:
                return f"{found}, but weights must be finite and not negative. Drop or correct it."
            return f"{found}, but edge {other} repeats it with {values[other]:.15g}. Keep one."

        graph = object.__new__(cls)
        graph.__setstate__((*merge_edges(rows, columns, values, explain), names))
        return graph

    @property
    def adjacency(self) -> sp.csr_array:
        """The symmetric float64 weights, in canonical form. Copy the matrix to change it."""
        # A new wrapper each time, as SciPy's in-place methods swap arrays that they cannot write.
        return sp.csr_array(self._csr, shape=(self.size, self.size))

    def __getstate__(self) -> tuple[np.ndarray, ...]:
        return self.edges, sp.triu(self.adjacency).data, self.ids

    def __setstate__(self, state: tuple[np.ndarray, ...]) -> None:
        edges, weights, ids = state
        size = len(ids)
        upper = sp.csr_array((weights, tuple(edges.T.astype(np.int32))), shape=(size, size))
        matrix = upper + upper.T
        matrix.sort_indices()
        components = connected_components(upper, directed=False)[1].astype(np.int64)
        digest = hashlib.sha256(f"{size} {len(edges)} {ids.dtype}".encode())
        digest.update(edges.tobytes() + weights.tobytes())
        digest.update(repr(ids.tolist()).encode() if ids.dtype == object else ids.tobytes())
        csr = (matrix.data, matrix.indices, matrix.indptr)
        for array in (edges, ids, components, *csr):
            array.flags.writeable = False
        assign(self, size=size, ids=ids, edges=edges, components=components)
        assign(self, _csr=csr, _digest=digest.digest())

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"A Graph is immutable. Make a new one to change its {name}.")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        sizes = np.bincount(self.components)
        return (
            f"Graph(nodes={self.size}, edges={len(self.edges)}, components={len(sizes)}, "
            f"islands={np.count_nonzero(sizes == 1)}, weighted={np.any(self._csr[0] != 1)})"
        )


def merge_edges(
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    explain: Callable[[int, int | None], str],
    *,
    two_sided: bool = False,
    rounding: float = 1e-12,
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce entries to sorted edges i < j and their weights.

    `explain(k, other)` words the refusal of entry k. `other` is k itself for an invalid weight,
    None for a missing mirror image, and otherwise an entry that disagrees.
    """
    kept = np.flatnonzero((rows != columns) & (weights != 0))
    if (bad := kept[~(np.isfinite(weights) & (weights > 0))[kept]]).size:
        raise ValueError(explain(bad[0], bad[0]))
    codes = (np.minimum(rows, columns).astype(np.int64) << 32 | np.maximum(rows, columns))[kept]
    order = np.argsort(codes, kind="stable")
    kept, codes = kept[order], codes[order]
    first = np.diff(codes, prepend=-1) != 0
    starts, values = np.flatnonzero(first), weights[kept]
    if two_sided:
        sides = np.bitwise_or.reduceat((rows < columns)[kept] + np.int8(1), starts)
        if (bad := kept[starts[sides != 3]]).size:
            raise ValueError(explain(bad.min(), None))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    if (bad := np.flatnonzero(high - low > rounding * high)).size:
        group = kept[codes == codes[starts[bad[0]]]]
        extremes = group[[weights[group].argmin(), weights[group].argmax()]]
        raise ValueError(explain(extremes.min(), extremes.max()))
    return np.stack([codes[starts] >> 32, codes[starts] & 0xFFFFFFFF], 1), low + (high - low) / 2


def positions(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Where each label is among the ids, or -1."""
    if labels.dtype.kind == ids.dtype.kind == "i":
        order = np.argsort(ids)
        found = order[np.searchsorted(ids[order], labels).clip(max=len(ids) - 1)]
        return np.where(ids[found] == labels, found, -1)
    index = {label: k for k, label in enumerate(ids.tolist())}
    return np.array([index.get(label, -1) for label in labels.tolist()], np.int64)


def sorted_ids(labels: np.ndarray) -> np.ndarray:
    """The distinct labels in order, with "2" before "10" if they are all digits."""
    ids = np.unique(labels)
    if ids.dtype.kind == "U" and np.strings.isdecimal(ids).all():
        return ids[np.argsort(np.strings.zfill(ids, ids.dtype.itemsize // 4), kind="stable")]
    return ids


def _host(value: Any, name: str) -> np.ndarray:
    if has_masked(value):
        raise ValueError(f"{name} has masked entries. Drop them, or fill them in.")
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        message = f"{name} must be fixed, but is traced. Make the graph outside the model."
        raise TypeError(message) from None
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Make them equal.") from None


def _as_weights(value: Any, name: str) -> np.ndarray:
    array = _host(value, name)
    if array.dtype.kind in "cSUMm" or (array.dtype == object and str in map(type, array.flat)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array.astype(np.float64)


def _as_labels(values: Any, name: str) -> np.ndarray:
    """A new vector of int64, of str or else of objects, so that equal ids have equal bytes."""
    array = _host(values, name) if hasattr(values, "__array__") else np.fromiter(values, object)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one axis, but has shape {array.shape}.")
    if array.dtype.kind not in "iuf":
        items = [_host(x, name).item() if hasattr(x, "dtype") else x for x in array.tolist()]
        kinds = set(map(type, items))
        if kinds and all(issubclass(kind, str) for kind in kinds):
            return np.array(items, str)
        if all(issubclass(kind, int | float) for kind in kinds):
            array = np.array(items)
        elif any(x is None or (x != x) is not False for x in items):  # NaN and pandas' NA
            raise ValueError(f"{name} has a missing value. Drop it, or fill it in.")
        else:
            return np.fromiter(items, object)
    if array.dtype.kind == "f" and (bad := ~np.isfinite(array) | (array != array.round())).any():
        raise ValueError(f"{name} must hold whole numbers or strings, but has {array[bad][0]}.")
    return array.astype(np.int64) if (np.abs(array) < 2**63).all() else array.astype(object)


def _as_ids(ids: Any, size: int | None) -> np.ndarray:
    if isinstance(ids, str | set | frozenset):
        raise TypeError(f"ids must be a sequence in node order, but is a {type(ids).__name__}.")
    names = np.arange(size or 0) if ids is None else _as_labels(ids, "ids")
    if not len(names):
        raise ValueError("A graph needs at least one node. With no edges, pass size= or ids=.")
    if size is not None and len(names) != size:
        raise ValueError(f"There are {len(names):,} ids for {size:,} nodes. Give one id for each.")
    if ids is not None and len(set(names.tolist())) < len(names):
        label = Counter(names.tolist()).most_common(1)[0][0]
        raise ValueError(f"The id {label!r} is repeated. Give each node its own.")
    return names


def _as_pairs(edges: Any) -> Any:
    """The ends of the edges in one flat sequence."""
    remedy = "Pass pairs, such as np.column_stack([i, j]), and any weights as weights=."
    if hasattr(edges, "__array__"):
        array = _host(edges, "edges")
        if array.size and array.shape[1:] != (2,):
            raise ValueError(f"edges has shape {array.shape}, but needs (m, 2). {remedy}")
        return array.ravel()
    ends: list[Any] = []
    for k, pair in enumerate(edges):
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"Edge {k} is not a pair. {remedy}")
        ends.extend(pair)
    return ends


def _count_nodes(ends: np.ndarray, size: int | None) -> int:
    if ends.dtype.kind != "i":
        raise TypeError("edges must be all node numbers or all strings. For others, pass ids=.")
    count = int(ends.max(initial=-1)) + 1 if size is None else as_count(size, "size")
    remedy = "If they count from 1, pass edges - 1; if they are region codes, pass ids=."
    if (bad := np.flatnonzero((ends < 0) | (ends >= count))).size:
        raise ValueError(
            f"Edge {bad[0] // 2} has node {ends[bad[0]]}, but nodes run from 0 to {count - 1}. "
            + remedy
        )
    if count > (len(ends) + MAX_UNLISTED if size is None else _MAX_NODES):
        raise ValueError(f"{count:,} nodes are too many. If edges holds region codes, pass ids=.")
    if size is None and len(ends) and ends.min() > 0:
        message = f"No edge has node 0, so it is an island. {remedy} If that is right, pass size=."
        warnings.warn(message, stacklevel=3)
    return count


def _reordering(own: np.ndarray, ids: np.ndarray) -> np.ndarray:
    position = positions(own, ids)
    if (position >= 0).all():
        return position
    if np.array_equal(own, np.arange(len(own))):  # Mere row numbers, which `ids` names.
        return own
    raise ValueError(
        f"The adjacency has the id {own.item(position.argmin())!r}, which is not in ids. Pass its "
        "own ids in the order wanted, or rename them: Graph(Graph(W).adjacency, ids=ids)."
    )


def _unwrap(source: Any) -> tuple[sp.coo_array, Any]:
    """The entries of any accepted input with repeats not yet summed, and its ids if it has any."""
    if isinstance(source, Graph):
        return source.adjacency.tocoo(), source.ids
    if hasattr(source, "columns") and hasattr(source, "index"):
        return _from_frame(source)
    if hasattr(source, "is_directed") and hasattr(source, "adj"):
        index = {node: k for k, node in enumerate(source.nodes)}
        links = [(index[a], index[b], w) for a, b, w in source.edges(data="weight", default=1)]
        links += [] if source.is_directed() else [(j, i, w) for i, j, w in links]
        table = _as_weights(links, "the edges' weight").reshape(-1, 3).T
        return sp.coo_array((table[2], table[:2].astype(int)), (len(index),) * 2), list(index)
    if hasattr(source, "sparse") and hasattr(source, "unique_ids"):
        return _from_pysal(source, getattr(source, "transformation", "")), source.unique_ids
    if hasattr(source, "sparse") and hasattr(source, "id_order"):
        return _from_pysal(source, getattr(source, "transform", "")), source.id_order
    if not isinstance(source, BCOO | BCSR) and not sp.issparse(source):
        if not (array := _host(source, "adjacency")).ndim:
            raise TypeError(
                f"adjacency must be a matrix or a graph, but is a {type(source).__name__}. Use "
                "read_graph for a file, and Graph.from_edges for pairs."
            )
        source = array if array.dtype in (bool, np.float32) else _as_weights(array, "adjacency")
    if source.ndim != 2 or source.shape[0] != source.shape[1]:
        raise ValueError(
            f"adjacency must be square, but has shape {source.shape}. For pairs of nodes, use "
            "Graph.from_edges."
        )
    if isinstance(source, BCOO | BCSR):
        for leaf in jax.tree.leaves(source):
            _host(leaf, "adjacency")
        with jax.ensure_compile_time_eval():
            flat = source.to_bcoo() if isinstance(source, BCSR) else source
            flat = flat.update_layout(n_batch=0, n_dense=0)
        indices, values = np.asarray(flat.indices), np.asarray(flat.data)
        kept = (indices < source.shape[0]).all(axis=1)  # These formats pad out of range.
        values = values if values.dtype == np.float32 else _as_weights(values, "adjacency")
        return sp.coo_array((values[kept], indices[kept].T), source.shape), None
    return sp.coo_array(source), None


def _from_pysal(source: Any, transform: Any) -> sp.coo_array:
    matrix = sp.coo_array(source.sparse, dtype=float, copy=True)
    if str(transform).upper() in ("R", "V"):
        # These scale each row, which can be undone only if the weights were all equal.
        matrix.eliminate_zeros()
        if not np.allclose(matrix.data, matrix.max(axis=1).toarray().ravel()[matrix.row], atol=0):
            raise ValueError(
                "These libpysal weights are row-standardised, so they are not symmetric. Pass the "
                'original ones, or binary ones: w.transform = "B", or g.transform("B").'
            )
        matrix.data[:] = 1
    return matrix


def _from_frame(frame: Any) -> tuple[sp.coo_array, Any]:
    matrix = _unwrap(np.asarray(frame))[0]
    rows, columns = _as_labels(frame.index, "the index"), _as_labels(frame.columns, "the header")
    # A header read from a file is text, even where the index beside it is numbers.
    digits = columns.dtype.kind == "U" and np.strings.isdecimal(columns).all()
    comparable = columns.astype(np.int64) if digits and rows.dtype.kind == "i" else columns
    position = positions(_as_ids(comparable, None), rows)
    if (position >= 0).all():
        return sp.coo_array((matrix.data, (matrix.row, position[matrix.col])), matrix.shape), rows
    for plain, named in ((rows, columns), (columns, rows)):
        if np.array_equal(plain, np.arange(len(plain))):
            return matrix, named
    raise ValueError(
        f"The DataFrame has a column {columns.item(position.argmin())!r} but no such row. Label "
        "both alike, or pass frame.to_numpy() if they are in the same order."
    )
