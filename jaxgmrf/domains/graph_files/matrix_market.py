"""Matrix Market files. SciPy's reader trusts the header's size, and keeps no line numbers."""

import re

import numpy as np

from jaxgmrf.domains.graph import MAX_UNLISTED
from jaxgmrf.domains.graph_files import values
from jaxgmrf.domains.graph_files.listing import Listing
from jaxgmrf.domains.graph_files.text import FileFault, content_lines, words

BANNER = re.compile(r"(?im)^[^\w\n%]*%+ ?MatrixMarket\b(.*)")
_KIND = re.compile(
    r"matrix (coordinate|array) (real|double|(?:unsigned-)?integer|pattern) (general|symmetric)"
)


def read_matrix_market(text: str) -> Listing:
    """Read a real, integer or pattern matrix, sparse or dense."""
    banner = BANNER.search(text)
    kind = banner and _KIND.fullmatch(" ".join(words(banner[1].lower())))
    if not kind:
        raise FileFault(
            text.count("\n", 0, banner.start()) + 1 if banner else 1,
            "Expected a banner like '%%MatrixMarket matrix coordinate real symmetric', for a "
            "real, integer or pattern matrix that is general or symmetric. Correct or add it.",
        )
    sparse, weighted, general = kind[1] == "coordinate", kind[2] != "pattern", kind[3] == "general"
    (top, header), *body = [(number, words(line)) for number, line in content_lines(text)]
    sizes = [values.count(word, top, "a size") for word in header]
    if len(sizes) != 2 + sparse or sizes[0] != sizes[1] or not sizes[0]:
        expected = "n n entries" if sparse else "n n"
        raise FileFault(top, f"Expected '{expected}' for a square matrix. Correct this line.")
    size = sizes[0]
    claimed = sizes[2] if sparse else size * size if general else size * (size + 1) // 2
    if size > 2 * len(body) + MAX_UNLISTED:
        message = f"The header claims {size:,} nodes for only {len(body):,} entries. Correct it."
        raise FileFault(top, message)
    width = 2 + weighted if sparse else 1
    for number, entry in body:
        if len(entry) != width:
            raise FileFault(
                number,
                f"A {kind[1]} {kind[2]} entry has {width} values, but this has {len(entry)}. "
                "Correct the line, or the banner.",
            )
    lines = [number for number, _ in body]
    if len(body) != claimed:
        raise FileFault(
            [top, *lines][min(claimed + 1, len(body))],
            f"The file has {len(body):,} entries, but the header on line {top} claims "
            f"{claimed:,}. It is truncated, or the header is wrong.",
        )
    fields = [[entry[k] for _, entry in body] for k in range(width)]
    if sparse:
        rows, columns = (values.node_numbers(field, lines, size) for field in fields[:2])
    else:  # Column by column, and only the lower triangle if symmetric.
        columns, rows = np.divmod(np.arange(claimed), size) if general else np.triu_indices(size)
    weights = values.weights(fields[-1], lines) if weighted or not sparse else np.ones(claimed)
    return Listing(np.arange(1, size + 1), rows, columns, weights, np.array(lines), general)
