"""Packages that only an extra installs."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """The imported `module`. Raises ImportError, with the command that installs `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which cannot be imported: "
            f'pip install "jaxgmrf[{extra}]".'
        ) from error
