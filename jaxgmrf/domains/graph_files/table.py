"""The layout of an edge table: its delimiter, its header, and which columns hold the edges."""

import csv
import re
from collections.abc import Collection, Sequence

from jaxgmrf.domains.graph_files.text import FileFault, content_lines, without_comment, words
from jaxgmrf.domains.graph_files.values import NUMBER, key, whole

Row = tuple[int, list[str]]

_END = re.compile(
    r"(?i)(from|to|source|target|src|dst|origin|dest(ination)?|focal|neighbou?r|node|vertex|region"
    r"|area|id)([\W_]?(id|node|name|[12ij])|[\W_][abxy])?"
)
_WEIGHT = re.compile(r"(?i)weights?|w|wt|wij|w_ij")


def read_table(
    text: str, header: bool | None, columns: Sequence[int | str] | None, known: Collection[object]
) -> tuple[list[int], list[list[str]]]:
    """The line of each edge, and two or three columns: its ends and perhaps its weight."""
    rows = _split([(number, _uncommented(line)) for number, line in content_lines(text)])
    titles = 0
    while titles < len(rows) - 1 and _is_title(rows[titles][1]):
        titles += 1
    if header is None and columns and any(isinstance(column, str) for column in columns):
        header = True
    if header is None:
        header = _has_header(rows[titles:], columns, known)
    if not header and not NUMBER.fullmatch(rows[titles][1][0]):
        titles = 0  # Among names, a lone word may be an edge that has lost an end.
    names, body = (rows[titles], rows[titles + 1 :]) if header else (None, rows[titles:])
    if names and not any(map(NUMBER.fullmatch, names[1])):
        body = [row for row in body if row[1] != names[1]]  # Joined files repeat their header.
    if not body:
        raise FileFault(rows[-1][0], "The file has no edges. Check that it is complete.")
    if names and len(names[1]) == len(body[0][1]) - 1 > 1 and _counts_rows(body):
        names = names[0], ["", *names[1]]  # R's write.table has no heading for its row names.
    top, first = names or body[0]
    chosen = _named(columns, names, len(first), top) if columns else _usual(names, body)
    for number, cells in body:
        if not max(1, *chosen) < len(cells) <= max(len(first), 2):
            raise FileFault(
                number,
                f"Expected {max(len(first), 2)} values, but found {cells[:5]}. Complete or remove "
                "the row. To list an island, pair it with itself or pass ids=.",
            )
    return [number for number, _ in body], [[cells[k] for _, cells in body] for k in chosen]


def _uncommented(line: str) -> str:
    """Only after numbers is # sure to start a comment: a name may be "Ward #3", a cell "#f00"."""
    if "#" not in line or re.search(r"[,;\t|] *#\S", line):
        return line
    found = words(line.replace("|", " "))
    return without_comment(line) if len(found) > 1 and all(map(NUMBER.fullmatch, found)) else line


def _split(lines: list[tuple[int, str]]) -> list[Row]:
    if declared := re.match(r'(?i)"?sep=(.)', lines[0][1]) if len(lines) > 1 else None:
        delimiter, lines = declared[1], lines[1:]
    else:
        # Commas come last, as they also occur in names and decimals.
        sample = [re.sub(r'"[^"]*"', "x", line).strip() for _, line in lines[:200]]
        common = (d for d in ";\t|," if 2 * sum(d in line for line in sample) >= len(sample))
        delimiter = next(common, " ")
    rows = []
    for number, line in lines:
        if delimiter == " ":
            line = " ".join(line.split())
        try:
            quoted = '"' in line
            if quoted:
                line = re.sub(rf'"\s+(?={re.escape(delimiter)}|$)', '"', line)
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
            cells = [cell.strip() for cell in (next(reader) if quoted else line.split(delimiter))]
        except csv.Error:
            raise FileFault(number, "A quotation mark is out of place. Correct it.") from None
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    if not rows:
        raise FileFault(lines[-1][0], "The file has no edges. Check that it is complete.")
    while not any(cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _is_title(cells: list[str]) -> bool:
    return sum(map(bool, cells)) == 1 and not NUMBER.fullmatch(cells[-1])


def _counts_rows(body: list[Row]) -> bool:
    start = whole(body[0][1][0])
    return start in (0, 1) and all(
        whole(row[0]) == k for k, (_, row) in enumerate(body, start or 0)
    )


def _has_header(
    rows: list[Row], columns: Sequence[int | str] | None, known: Collection[object]
) -> bool:
    line, first = rows[0]
    body = [row for row in rows if row[1] != first]
    if not first[0] and len(first) > 2:  # The blank heading of a column of row names.
        return True
    chosen = [k for k in (columns or (0, 1))[:2] if isinstance(k, int)]
    ends = [first[k] for k in chosen if 0 <= k < len(first)]
    others = {cells[k] for _, cells in body for k in chosen if 0 <= k < len(cells)}
    if any(NUMBER.fullmatch(end) or end in others or key(end) in known for end in ends):
        return False
    if others and 2 * sum(bool(NUMBER.fullmatch(other)) for other in others) > len(others):
        return True
    if sum(bool(_END.fullmatch(cell)) for cell in first) > 1 and not any(
        map(_END.fullmatch, others)
    ):
        return True
    if len(first) == 3 and body and not columns and NUMBER.fullmatch(body[0][1][-1]):
        return not NUMBER.fullmatch(first[2])
    if known or len(first) < 2:
        return bool(known)
    raise FileFault(line, f"{ends} may be a header or an edge. Pass header=True or header=False.")


def _named(columns: Sequence[int | str], names: Row | None, width: int, line: int) -> list[int]:
    headings = names[1] if names else []
    for column in columns:
        if column not in range(width) and headings.count(str(column)) != 1:
            choices = headings or f"0 to {width - 1}"
            raise FileFault(line, f"There is no single column {column!r}. Choose from {choices}.")
    return [int(c) if c in range(width) else headings.index(str(c)) for c in columns]


def _usual(names: Row | None, body: list[Row]) -> list[int]:
    """Two ends, and a weight if it is plain that the third column is one."""
    line, first = names or body[0]
    if names:
        used = [k for k, name in enumerate(first) if k or name not in ("", "Unnamed: 0")]
        weights = [k for k in used if _WEIGHT.fullmatch(first[k]) and len(used) > 2]
        ends = [k for k in used if k not in weights]
        if len(named := [k for k in ends if _END.fullmatch(first[k])]) == 2:
            # Remarks can be passed over, but other numbers may be meant as weights.
            rest = (cells[k] for k in ends if k not in named for _, cells in body if k < len(cells))
            if weights or not any(NUMBER.fullmatch(cell.replace(",", ".")) for cell in rest):
                ends = named
        if len(ends) == 2 and len(weights) < 2:
            return ends + weights
    elif len(first) <= 2:
        return [0, 1]
    elif len(first) == 3:
        third = {cells[-1] for _, cells in body}
        indexed = len(third) > 1 and _counts_rows(body) and None not in map(whole, third)
        square = len(body) == 3 and all(
            whole("".join(body[k][1][k : k + 1])) == 0 for k in range(3)
        )
        if not indexed and not square:
            return [0, 1, 2]
    raise FileFault(
        line,
        f"It is unclear which of the columns {first[:8]} hold the edges. Name the two ends and "
        "any weight, as in columns=(0, 1) or columns=('from', 'to', 'weight'). If this is a full "
        "matrix, load it and pass it to Graph.",
    )
