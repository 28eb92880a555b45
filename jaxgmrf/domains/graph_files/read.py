"""`read_graph`: find a file's format, read it, and put its nodes in order."""

import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxgmrf._checks import require_choice
from jaxgmrf.domains.graph import Graph
from jaxgmrf.domains.graph_files.edge_list import read_edge_list
from jaxgmrf.domains.graph_files.listing import Listing, describe_repeats, to_graph
from jaxgmrf.domains.graph_files.matrix_market import BANNER, read_matrix_market
from jaxgmrf.domains.graph_files.neighbour_lists import (
    BINARY_MARK,
    binary_as_text,
    is_inla,
    read_neighbour_lists,
)
from jaxgmrf.domains.graph_files.text import FileFault, content_lines, decode, unzip, words
from jaxgmrf.domains.graph_files.values import NUMBER, key, whole
from jaxgmrf.domains.graph_files.winbugs import ASSIGNMENT, read_winbugs

_FORMATS = ("inla", "gal", "winbugs", "mtx", "csv")
_FORMAT_OF_SUFFIX = {".graph": "inla", ".adj": "inla", ".gal": "gal", ".mtx": "mtx"}
_ADDS_REPEATS = {"mtx": "SciPy", "winbugs": "WinBUGS"}


def read_graph(
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    ids: Any = None,
    symmetrize: bool = False,
    encoding: str | None = None,
    header: bool | None = None,
    columns: Sequence[int | str] | None = None,
) -> Graph:
    """Read an INLA, GAL, WinBUGS, Matrix Market or CSV edge file, which may be gzipped.

    The graph's `ids` are those in the file: integers, or strings if any is a name or has a leading
    zero. Nodes are sorted by id, except that a GAL file with region ids keeps its own order.

    Args:
        path: the file.
        format: "inla", "gal", "winbugs", "mtx" or "csv"; by default, found from content and name.
        ids: the file's ids in the order wanted, such as a column of the data. For an edge list,
            those that are in no edge become islands.
        symmetrize: make an edge of a link that only one of its ends lists.
        encoding: needed only if ids are neither UTF-8 nor UTF-16.
        header: whether an edge list starts with the names of its columns, if that is unclear.
        columns: the names or positions of an edge list's two ends, and perhaps of its weight.

    Returns:
        A `Graph` with the file's weights. Those that merely standardise the rows become 1.

    Raises:
        ValueError: if the file is malformed, does not match `ids`, or has a one-way link that needs
            `symmetrize`. The message names the file, and the line if it is known.
        OSError: if the file cannot be opened.
    """
    if format is not None:
        require_choice(format, "format", _FORMATS)
    if columns is not None and (
        isinstance(columns, str) or not 2 <= len(set(columns)) == len(columns) <= 3
    ):
        raise ValueError(f"columns needs two ends and perhaps a weight, but is {columns!r}.")
    columns = None if columns is None else tuple(columns)
    wanted = None if ids is None else Graph.from_edges([], ids=ids).ids
    index = {} if wanted is None else _index(wanted)
    file, tabular = Path(path).expanduser(), header is not None or columns is not None
    if tabular and format not in (None, "csv"):
        raise ValueError(f"header and columns are for edge lists. Leave them out for {format!r}.")
    binary = False
    try:
        raw = unzip(file.read_bytes())
        if binary := raw.startswith(BINARY_MARK):
            if tabular or format not in (None, "inla"):
                raise FileFault(None, 'This is a binary INLA graph. Pass format="inla" alone.')
            format = "inla"
        text = binary_as_text(raw) if binary else decode(raw, encoding)
        start = next((found for _, line in content_lines(text) if (found := words(line))), None)
        if start is None:
            raise FileFault(1, "The file has no data. Check that it was saved in full.")
        format = format or ("csv" if tabular else _detect(text, start, file.name))
        if format == "csv":
            listing = read_edge_list(text, header, columns, index)
        elif format == "mtx":
            listing = read_matrix_market(text)
        elif format == "winbugs":
            listing = read_winbugs(text)
        else:
            listing = read_neighbour_lists(text, numbered=format == "inla")
        if wanted is not None:
            listing = _reorder(listing, wanted, index, complete=format != "csv")
        graph = to_graph(listing, symmetrize)
    except FileFault as fault:
        place = f", line {fault.line}" if fault.line and not binary else ""
        reading = f" (read with format={format!r})" if format else ""
        raise ValueError(f"{file}{place}{reading}: {fault}") from None
    if format in _ADDS_REPEATS and (repeats := describe_repeats(listing, _ADDS_REPEATS[format])):
        warnings.warn(f"{file}, {repeats}", stacklevel=2)
    return graph


def _detect(text: str, start: list[str], name: str) -> str:
    """Marks in the content come first, since names like .txt and .dat are used for everything."""
    suffix = Path(name.lower().removesuffix(".gz").removesuffix(".txt")).suffix
    if BANNER.search(text, 0, 4096):
        return "mtx"
    if "(" in text and re.search(ASSIGNMENT.format("adj|num"), re.sub("#.*", "", text)):
        return "winbugs"
    if suffix in (".gwt", ".kwt"):
        message = "GWT files are not read. Load this with libpysal, and pass the result to Graph."
        raise FileFault(1, message)
    counted = NUMBER.fullmatch(start[0])
    if len(start) > 3 and start[0] == "0" and not NUMBER.fullmatch(start[3].rstrip("}")):
        return "gal"
    if counted and suffix in _FORMAT_OF_SUFFIX:
        return _FORMAT_OF_SUFFIX[suffix]
    # INLA's records may run on from its header. A table this wide would need columns=.
    wide = len(start) > 3 and whole(start[0]) and None not in map(whole, start)
    if wide and (len(list(content_lines(text))) == 1 or is_inla(text)):
        return "inla"
    # GAL is INLA's format with any ids, so it serves for both.
    return "gal" if counted and len(start) == 1 else _FORMAT_OF_SUFFIX.get(suffix, "csv")


def _index(ids: np.ndarray) -> dict[int | str, int]:
    index: dict[int | str, int] = {}
    for k, label in enumerate(ids.tolist()):
        word = unicodedata.normalize("NFC", str(label).strip())
        if (earlier := index.setdefault(key(word), k)) != k:
            raise ValueError(f"The ids {ids.item(earlier)!r} and {label!r} are one. Drop either.")
    return index


def _reorder(
    listing: Listing, ids: np.ndarray, index: dict[int | str, int], complete: bool
) -> Listing:
    position = np.array([index.get(key(str(label)), -1) for label in listing.ids.tolist()])
    if (bad := np.flatnonzero(position < 0)).size:
        lines = listing.lines[(listing.rows == bad[0]) | (listing.columns == bad[0])]
        raise FileFault(
            int(lines[0]) if len(lines) else None,
            f"{listing.ids.item(bad[0])!r} is not among the ids given ({ids[:3].tolist()} and so "
            "on). Add it. To rename nodes instead, use Graph(graph.adjacency, ids=names).",
        )
    if complete and len(ids) > len(position):
        extra = ids.item(np.setdiff1d(np.arange(len(ids)), position)[0])
        raise FileFault(None, f"The file has no node {extra!r}. Drop it from ids, or add it there.")
    return listing._replace(ids=ids, rows=position[listing.rows], columns=position[listing.columns])
