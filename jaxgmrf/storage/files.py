"""The verbs `save` and `load`: a zip archive of contents.json and NumPy's .npy files."""

from __future__ import annotations

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxgmrf._precision import warn_if_narrowed
from jaxgmrf.storage.reading import MissingFunction, Reader
from jaxgmrf.storage.writing import Writer

VERSION = 1
_CONTENTS = "contents.json"
#: What reading a file raises if it was cut short, altered or made by something else.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError),
)


def save(path: str | os.PathLike, item: Any) -> None:
    """Write a domain, operator, field, model or result to one file, which holds no code.

    The file appears whole or not at all, and later releases will open it.

    Args:
        path: where to write. Any file there is replaced, and no suffix is added.
        item: one of those; or a dict, list or tuple of them, and of arrays, numbers and text.

    Raises:
        TypeError: if it holds anything else, such as parameters in a class of your own.
        ValueError: if a function of yours in it has no name of its own. See `load`.
        OSError: if the file cannot be written.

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
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(draft, "xb") as file:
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
    path: str | os.PathLike, *, functions: Iterable[Callable] | Mapping[str, Callable] = ()
) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Turn x64 on first if it was on then; otherwise JAX rounds to float32, and this warns.

    Args:
        path: the file.
        functions: those that you gave to `from_function` or `likelihood`, since the file has
            only their names. A dict gives each under the name that it had.

    Returns:
        The item. A named tuple of yours comes back as one with the same fields.

    Raises:
        ValueError: if the file is damaged, is not of this format, is from a newer release, or
            needs a function that is not given.
        OSError: if it cannot be opened.
    """
    named = functions if isinstance(functions, Mapping) else {f.__name__: f for f in functions}
    with open(path, "rb") as file:
        if (start := file.read(2)) != b"PK":
            advice = "If it is a pickle that you trust, open it with pickle.load."
            raise ValueError(
                f"{path} {'was not written by jg.save' if start else 'is empty'}. {advice}"
            )
        try:
            with zipfile.ZipFile(file) as archive:
                contents = json.loads(archive.read(_CONTENTS))
                if contents["format"] != "jaxgmrf":
                    raise KeyError("format")
                reader = Reader(lambda number: _array(archive, number), named)
                item = reader.read(contents["item"]) if contents["version"] <= VERSION else None
        except MissingFunction as error:
            raise ValueError(
                f"{path} needs your function {error}, since a file holds no code. Define it as it "
                f"was, and pass functions=[{error}]."
            ) from None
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


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    # Read whole, so that its checksum is tested before its header is believed.
    data = io.BytesIO(archive.read(f"{number}.npy"))
    return np.lib.format.read_array(data, allow_pickle=False)
