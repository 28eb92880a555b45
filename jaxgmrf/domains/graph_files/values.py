"""From words to counts, weights and ids."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from jaxgmrf.domains.graph_files.text import FileFault

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")


def whole(word: str) -> int | None:
    """The whole number that a word spells, as in 7, 7.0 or R's 1e+05, if it fits in 64 bits."""
    if word.isdecimal() and len(word) < 19:
        return int(word)
    if not NUMBER.fullmatch(word):
        return None
    value = Decimal(word)
    return int(value) if abs(value) < 2**63 and value == int(value) else None


def count(word: str, line: int, what: str) -> int:
    """A whole number that is not negative."""
    value = whole(word)
    if value is None or value < 0:
        raise FileFault(line, f"Expected {what}, but found {word[:40]!r}. Correct it.")
    return value


def node_numbers(words: Sequence[str], lines: Sequence[int], size: int) -> np.ndarray:
    """Positions from 0, for words that number the nodes from 1."""
    numbers = np.array([whole(word) or 0 for word in words], np.int64)
    if (bad := np.flatnonzero((numbers < 1) | (numbers > size))).size:
        raise FileFault(
            lines[bad[0]],
            f"{words[bad[0]]!r} is not a node: this format numbers them from 1 to {size}. "
            "Correct it, or add 1 to all if they count from 0.",
        )
    return numbers - 1


def weights(words: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """Numbers, with decimal commas where those cannot be separators of thousands."""
    commas = [word for word in words if "," in word]
    decimal = not all(re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", word) for word in commas)
    decimal = decimal and not any("." in word for word in words)
    values = np.empty(len(words))
    for k, word in enumerate(words):
        try:
            values[k] = float(word.replace(",", ".") if decimal else word)
        except ValueError:
            message = f"The weight {word!r} is not a plain number. Write it like 1234.5."
            raise FileFault(lines[k], message) from None
    return values


def as_ids(words: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """Integers if all the words are, unless that would lose a leading zero; otherwise text."""
    numbers = [label if isinstance(label, int) else None for label in map(key, words)]
    for word, number, line in zip(words, numbers, lines, strict=True):
        if not word.isascii() and re.search("[\udc80-\udcff\ufffd]", word):
            raise FileFault(
                line,
                f"The id {word!r} is not valid UTF-8. Pass the file's encoding, such as "
                'encoding="cp1252" for Western Windows.',
            )
        if number and number >= 1e8 and re.fullmatch(r"\d(\.\d{1,6})?[eE]\+\d+", word):
            raise FileFault(line, f"The id {word} has lost digits. Export the ids as text.")
    if None in numbers or any(word[0] == "0" and word[1:2].isdecimal() for word in words):
        return np.array(words, str)
    return np.array(numbers, np.int64)


def key(word: str) -> int | str:
    """What identifies a node, so that 1001, 01001 and 1001.0 are one region."""
    number = whole(word) if "E" not in word or "+" in word else None  # 1E2 is a code.
    return word if number is None else number
