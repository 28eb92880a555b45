"""WinBUGS data: the vectors `num`, `adj` and perhaps `weights`, in R's syntax."""

import re

import numpy as np

from jaxgmrf.domains.graph_files import values
from jaxgmrf.domains.graph_files.listing import Listing
from jaxgmrf.domains.graph_files.text import FileFault

ASSIGNMENT = r"""(?i)(?<![\w.])({})["'`]?\s*(?:=|<-)\s*"""
# Wrappers such as c(, as.integer(c( and structure(.Data = c(; or a bare number or range.
_VALUE = re.compile(r"(?:[\w.]+\s*\(\s*(?:\.Data\s*=\s*)?)+([^()=]*)(\))?|([\w.:+-]+)")


def read_winbugs(text: str) -> Listing:
    """Read the graph, and pass over any other data in the file."""
    text = re.sub(r"#.*", "", text)
    last = text.rstrip().count("\n") + 1
    if text.count("(") > text.count(")"):
        raise FileFault(last, "The file ends inside brackets. It is truncated, or lacks a ')'.")
    num, adj, weights, total = (_vector(text, n) for n in ("num", "adj", "weights", "sumNumNeigh"))
    if num is None or adj is None or not num[0]:
        missing = "adj" if adj is None else "num"
        raise FileFault(last, f"There is no {missing} = c(...). Put adj and num in one file.")
    counts = [values.count(word, line, "a count in num") for word, line in zip(*num, strict=True)]
    links = sum(counts)
    for name, vector in (("adj", adj), ("weights", weights)):
        if vector is not None and len(vector[0]) != links:
            raise FileFault(
                vector[1][-1] if vector[1] else last,
                f"{name} has {len(vector[0]):,} entries, but num adds up to {links:,}. Restore "
                "the missing ones, or correct num.",
            )
    if total and total[0] and values.whole(total[0][0]) != links:
        message = f"sumNumNeigh is {total[0][0]}, but num adds up to {links}. Correct one of them."
        raise FileFault(total[1][0], message)
    size = len(counts)
    return Listing(
        np.arange(1, size + 1),
        np.repeat(np.arange(size), counts),
        values.node_numbers(*adj, size),
        np.ones(links) if weights is None else values.weights(*weights),
        np.array(adj[1]),
        True,
    )


def _vector(text: str, name: str) -> tuple[list[str], list[int]] | None:
    """The words of a named vector, and the line of each."""
    found = list(re.finditer(ASSIGNMENT.format(name), text))
    if not found:
        return None
    first = text.count("\n", 0, found[-1].end()) + 1
    if len(found) > 1:
        raise FileFault(first, f"{name} is given a second time. Keep one graph in each file.")
    value = _VALUE.match(text, found[0].end())
    if not value or not (value[2] or value[3]) or re.match(r"rep|seq", value[0]):
        raise FileFault(first, f"{name} is not a plain c(...) of numbers. Write it out as one.")
    if re.fullmatch(r"(integer|numeric)\(0\)", value[0]):
        return [], []
    first += text.count("\n", value.start(), value.start(1 if value[2] else 3))
    words: list[str] = []
    lines: list[int] = []
    for number, line in enumerate((value[3] or value[1]).split("\n"), first):
        for word in re.findall(r"[^\s,;]+", line):
            run = re.fullmatch(r"(\d{1,9})L?:(\d{1,9})L?", word)
            if run and len(words) + abs(int(run[2]) - int(run[1])) < len(text):
                step = 1 if int(run[1]) <= int(run[2]) else -1
                words += map(str, range(int(run[1]), int(run[2]) + step, step))
            else:
                words.append(word.removesuffix("L"))
        lines += [number] * (len(words) - len(lines))
    return words, lines
