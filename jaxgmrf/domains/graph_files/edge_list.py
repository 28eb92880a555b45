"""Edge lists: a row for each edge, and no list of the nodes."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from jaxgmrf.domains.graph import sorted_ids
from jaxgmrf.domains.graph_files import values
from jaxgmrf.domains.graph_files.listing import Listing
from jaxgmrf.domains.graph_files.table import read_table
from jaxgmrf.domains.graph_files.text import FileFault

_MISSING = re.compile(r"(?i)|<?na>?|nan|#?n/a|null|none|[-.?]|#.*[!?]|#NV")


def read_edge_list(
    text: str, header: bool | None, columns: Sequence[int | str] | None, known: Collection[object]
) -> Listing:
    """Read the edges, with nodes in the order of their ids. `known` has the keys of given ids."""
    lines, fields = read_table(text, header, columns, known)
    first_line: dict[str, int] = {}
    for line, a, b in zip(lines, fields[0], fields[1], strict=True):
        first_line.setdefault(a, line)
        first_line.setdefault(b, line)
    spelling: dict[int | str, str] = {}
    for word, line in first_line.items():
        if _MISSING.fullmatch(word) and word not in known:
            message = f"An end of this edge is missing ({word!r}). If that is an id, pass ids=."
            raise FileFault(line, message)
        spelling.setdefault(values.key(word), word)
    words = list(spelling.values())
    found = values.as_ids(words, [first_line[word] for word in words])
    if not known:
        _require_one_kind(first_line, spelling)
        _require_one_spelling(first_line)
    ids = sorted_ids(found)
    if not known and ids.dtype.kind == "i":
        _require_no_gaps(ids, {label: first_line[word] for label, word in spelling.items()})
    rank = {values.key(str(label)): k for k, label in enumerate(ids.tolist())}
    index = {word: rank[values.key(word)] for word in first_line}
    rows, ends = (np.array([index[word] for word in field], np.int64) for field in fields[:2])
    weights = values.weights(fields[2], lines) if len(fields) == 3 else np.ones(len(lines))
    return Listing(ids, rows, ends, weights, np.array(lines), None)


def _require_one_kind(first_line: dict[str, int], spelling: dict[int | str, str]) -> None:
    """Any word can be an id, so a typing slip or a total would otherwise become a node."""
    numbers = [word for label, word in spelling.items() if isinstance(label, int) and label >= 0]
    others = [word for label, word in spelling.items() if isinstance(label, str) or label < 0]
    odd = [word for word in others if values.NUMBER.fullmatch(word.replace(",", "."))]
    if numbers and others:
        odd = min(others, numbers, key=len)
    if odd:
        raise FileFault(
            first_line[odd[0]],
            f"{odd[0]!r} does not look like an id here: ids should be all whole numbers or all "
            "names. Correct or remove the row, or pass ids= if it is one.",
        )


def _require_one_spelling(first_line: dict[str, int]) -> None:
    """Bern and BERN, or 01001 and 1001, would split a region in two or join two in one."""
    seen: dict[str, str] = {}
    for word, line in first_line.items():
        plain = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".").split())
        other = seen.setdefault(plain.lstrip("0") if plain.isdecimal() else plain, word)
        if (name := word.partition("#")[0].rstrip()) != word and name in first_line:
            other = other if re.search(r"#\s*\d", word) else name  # The rest may be a comment.
        if other != word:
            raise FileFault(
                line,
                f"{word!r} and {other!r} on line {first_line[other]} may be one region or two. "
                "Spell each region in one way, or list the regions in ids=.",
            )


def _require_no_gaps(ids: np.ndarray, first_line: dict[int | str, int]) -> None:
    """Row numbers that skip an island look just like codes that skip a number."""
    base, last = min(int(ids[0]), 1), int(ids[-1])
    if last - base >= len(ids) and (ids[0] <= 1 or last <= 2 * len(ids)):
        gap = int(np.argmax(ids != np.arange(base, base + len(ids))))
        raise FileFault(
            first_line[int(ids[gap])],
            f"There is a node {ids[gap]}, but no edge has node {base + gap}. If such nodes are "
            f"islands, pass ids=range({base}, {last + 1}), or a longer range if more follow. If "
            "the numbers are region codes, pass all the codes as ids=.",
        )
