"""The verbs `save` and `load`: a zip archive of contents.json and NumPy's .npy files."""

from __future__ import annotations

import io
import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxgmrf._precision import warn_if_narrowed
from jaxgmrf.storage.reading import Reader, Refusal
from jaxgmrf.storage.writing import Writer

VERSION = 1
_CONTENTS = "contents.json"
#: What reading a file raises if it was cut short, altered or made by something else.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError, tokenize.TokenError),
)
#: By default a file may unpack to so many bytes, or to so many times its size. Deflate packs at
#: most 1,032 bytes into one, so only a file that repeats its arrays can exceed that.
_LEAST_LIMIT, _MOST_GROWTH = 250_000_000, 2000


def save(path: str | os.PathLike, item: Any) -> None:
    """Write a domain, operator, field, model or result to one file, which holds no code.

    The file appears whole or not at all, and later releases will open it.

    Args:
        path: where to write. Any file there is replaced, and no suffix is added.
        item: one of those; or a dict, list or tuple of them, and of arrays, numbers and text.

    Raises:
        TypeError: if it holds anything else, such as parameters in a class of your own.
        ValueError: if a function of yours in it has no name of its own. See `load`.
        OSError: if the file cannot be written, or the path is that of a pipe or a device.

    Examples:
        >>> jg.save("model.jaxgmrf", {"grid": jg.Grid((4, 5)), "field": jg.iid(20, sigma=2.0)})
        >>> float(jg.load("model.jaxgmrf")["field"].variances()[0])
        4.0
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The path comes first, as in save(path, fit), but got a {type(path).__name__}."
        )
    writer = Writer()
    contents = {"format": "jaxgmrf", "version": VERSION, "item": writer.write(item)}
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise OSError(f"{path} is a pipe or a device, which saving would replace. Name a file.")
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    # The file that is replaced may be private, so its draft is too until it is whole.
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_CONTENTS, json.dumps(contents, allow_nan=False))
                for number, array in enumerate(writer.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(
    path: str | os.PathLike,
    *,
    functions: Iterable[Callable] | Mapping[str, Callable] = (),
    max_bytes: float | None = None,
) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Turn x64 on first if it was on then; otherwise JAX rounds to float32, and this warns.

    Args:
        path: the file.
        functions: those that you gave to `from_function` or `likelihood`, since the file has
            only their names. A dict gives each under the name that it had.
        max_bytes: the most that its arrays and text may unpack to. By default that is 250 MB, or
            2,000 times the file's size if that is more.

    Returns:
        The item. A named tuple of yours comes back as one with the same fields.

    Raises:
        ValueError: if the file is damaged, is not of this format, is from a newer release,
            exceeds `max_bytes`, or needs x64 for its integers or a function that is not given.
        OSError: if it cannot be opened.
    """
    named = functions if isinstance(functions, Mapping) else {f.__name__: f for f in functions}
    with open(path, "rb") as file:
        if (start := file.read(2)) != b"PK":
            advice = "If it is a pickle that you trust, open it with pickle.load."
            raise ValueError(
                f"{path} {'was not written by jg.save' if start else 'is empty'}. {advice}"
            )
        usual = max(_LEAST_LIMIT, _MOST_GROWTH * os.fstat(file.fileno()).st_size)
        limit = usual if max_bytes is None else float(max_bytes)
        try:
            with zipfile.ZipFile(file) as archive:
                members = _Members(archive, limit)
                contents = members.contents()
                if contents["format"] != "jaxgmrf":
                    raise KeyError("format")
                reader = Reader(members.array, named)
                item = reader.read(contents["item"]) if contents["version"] <= VERSION else None
        except Refusal as reason:
            raise ValueError(f"{path} {reason}") from None
        except _FAULTS as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jg.save ({type(error).__name__}: "
                f"{error}). Restore it from a copy, or save it again."
            ) from error
    if contents["version"] > VERSION:
        raise ValueError(
            f"{path} is from a newer release: its format is version {contents['version']}, and "
            f"this one reads up to {VERSION}. Upgrade jaxgmrf."
        )
    if reader.is_float64:
        warn_if_narrowed()
    return item


class _Members:
    """An archive's members. Each use of one counts towards a limit, before it is unpacked."""

    def __init__(self, archive: zipfile.ZipFile, limit: float) -> None:
        self._archive, self._limit, self._used = archive, limit, 0
        self._arrays: dict[int, np.ndarray] = {}

    def contents(self) -> Any:
        return json.loads(self._read(self._counted(_CONTENTS)))

    def array(self, number: int) -> np.ndarray:
        member = self._counted(f"{number}.npy")
        if number not in self._arrays:
            self._arrays[number] = _parsed(self._read(member))
        return self._arrays[number]

    def _counted(self, name: str) -> zipfile.ZipInfo:
        member = self._archive.getinfo(name)
        # Other methods of compression are unpacked with no bound, whatever size they state.
        is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_bounded or member.file_size > _MOST_GROWTH * member.compress_size:
            raise ValueError(f"{name} has a false size, or an unknown compression")
        self._used += member.file_size
        if self._used > self._limit:
            raise Refusal(
                f"unpacks to more than the limit of {self._limit:,.0f} bytes. If you trust it, "
                "pass a larger max_bytes, or max_bytes=math.inf."
            )
        return member

    def _read(self, member: zipfile.ZipInfo) -> bytes:
        """The whole member, so that its checksum is tested before its header is believed."""
        with self._archive.open(member) as stream:
            return stream.read(member.file_size + 1)


def _parsed(data: bytes) -> np.ndarray:
    """NumPy allocates what a header claims before it reads on, so the claim is checked first."""
    stream, npy = io.BytesIO(data), np.lib.format
    is_short = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"an array claims the shape {shape}, but has {len(data):,} bytes")
    return npy.read_array(io.BytesIO(data), allow_pickle=False)
