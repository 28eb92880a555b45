"""INLA and GAL files: a header, then each node's id, its number of neighbours and their ids.

The two differ only in their line breaks, which the counts make redundant. So both are read as a
stream of words, and rows may be wrapped anywhere.
"""

from itertools import pairwise

import numpy as np

from jaxgmrf.domains.graph_files import values
from jaxgmrf.domains.graph_files.listing import Listing
from jaxgmrf.domains.graph_files.text import FileFault, content_lines, words

#: INLA's binary form is the int32 -1, and then the numbers of its text form.
BINARY_MARK = b"\xff" * 4


def binary_as_text(raw: bytes) -> str:
    """The numbers of a binary INLA graph, in the byte order that makes them small."""
    if len(raw) % 4:
        raise FileFault(None, "The binary graph ends within a number. It is truncated.")
    orders = (np.frombuffer(raw, kind)[1:] for kind in ("<u4", ">u4"))
    numbers = min(orders, key=lambda numbers: numbers.sum(dtype=float))
    return " ".join(map(str, numbers.astype(np.int32).tolist()))


def is_inla(text: str) -> bool:
    """Whether the words add up to a whole INLA graph, which a table does not by chance."""
    try:
        read_neighbour_lists(text, numbered=True)
    except FileFault:
        return False
    return True


def read_neighbour_lists(text: str, numbered: bool) -> Listing:
    """Read either format. INLA's is `numbered`: its ids must count from 0 or from 1."""
    stream: list[str] = []
    lines: list[int] = []
    for number, line in content_lines(text):
        found = words(line)
        stream += found
        lines += [number] * len(found)
    # GAL's long header is "0 size layer key".
    keyed = stream[0] == "0" and lines[1:2] == lines[:1]
    size = values.count(stream[keyed], lines[0], "the number of nodes")
    if not size:
        raise FileFault(lines[0], "The header claims no nodes. Start with the number of nodes.")
    starts: list[int] = []
    try:
        _find_records(stream, lines, lines.count(lines[0]) if keyed else 1, size, starts)
        return _link(stream, lines, starts, numbered, keyed)
    except FileFault as fault:
        raise _first_miscount(stream, lines, starts, fault) from None


def _find_records(
    stream: list[str], lines: list[int], at: int, size: int, starts: list[int]
) -> None:
    """Fill `starts` with the place of each record, and then of the end. Allocates by the file."""
    starts.append(at)
    while len(starts) <= size:
        if at + 1 < len(stream):
            what = f"the number of neighbours of {stream[at]}"
            at += values.count(stream[at + 1], lines[at + 1], what)
        at += 2
        if at > len(stream):
            raise FileFault(
                lines[-1],
                f"The file ends after {len(starts) - 1:,} complete nodes, but the header on line "
                f"{lines[0]} claims {size:,}. It is truncated, or the header or a count is wrong.",
            )
        starts.append(at)
    if at < len(stream):
        raise FileFault(
            lines[at],
            f"The file goes on after the {size:,} nodes that the header on line {lines[0]} "
            "claims. Correct the header, or remove the rest.",
        )


def _link(
    stream: list[str], lines: list[int], starts: list[int], numbered: bool, keyed: bool
) -> Listing:
    heads, size = starts[:-1], len(starts) - 1
    ids = values.as_ids([stream[k] for k in heads], [lines[k] for k in heads])
    index: dict[int | str, int] = {}
    for node, k in enumerate(heads):
        if (earlier := index.setdefault(values.key(stream[k]), node)) != node:
            raise FileFault(
                lines[k],
                f"Node {stream[k]} was listed already on line {lines[heads[earlier]]}. List each "
                "node once.",
            )
    base = 0 if 0 in index else 1
    stray = [
        n for label, n in index.items() if isinstance(label, str) or not 0 <= label - base < size
    ]
    if stray and numbered:
        raise FileFault(
            lines[heads[stray[0]]],
            f"Node {stream[heads[stray[0]]]} is not one of {base} to {base + size - 1}. Correct "
            'it, or pass format="gal" if the nodes have ids of their own.',
        )
    rows = np.repeat(np.arange(size), np.diff(starts) - 2)
    places = starts[0] + np.arange(len(rows)) + 2 * (rows + 1)
    columns = np.array([index.get(values.key(stream[k]), -1) for k in places.tolist()], np.int64)
    if (bad := places[columns < 0]).size:
        raise FileFault(
            lines[bad[0]],
            f"The neighbour {stream[bad[0]]!r} is not a node of this file. Correct it, or give "
            "it a record of its own.",
        )
    if not stray and not keyed:  # Such ids are row numbers, whatever the order of the records.
        rank = np.array(list(index)) - base
        ids, rows, columns = ids[np.argsort(rank)], rank[rows], rank[columns]
    return Listing(ids, rows, columns, np.ones(len(rows)), np.array(lines)[places], True)


def _first_miscount(
    stream: list[str], lines: list[int], starts: list[int], fault: FileFault
) -> FileFault:
    """A wrong count derails the stream and shows only later, so look back for where it began."""
    for start, end in pairwise(starts):
        if end < len(stream) and lines[end - 1] == lines[end]:
            # A file that runs its records together has no line structure to go by.
            if lines[start] != lines[start - 1] and lines[start] <= (fault.line or 0):
                return FileFault(
                    lines[start],
                    f"Node {stream[start]} claims {stream[start + 1]} neighbours, which does not "
                    f"match its list. Correct the count. (It shows on line {fault.line}: {fault})",
                )
            break
    return fault
