"""NumPyro's distributions in a file: by the name of their class, and its arguments."""

from __future__ import annotations

import inspect
import sys
from typing import Any


def is_prior(item: Any) -> bool:
    module = sys.modules.get("numpyro.distributions")  # importing it takes a second
    return module is not None and isinstance(item, module.Distribution)


def _kind(name: str) -> Any:
    """None unless it is a distribution of NumPyro's or of ours."""
    from numpyro import distributions

    from jaxgmrf.numpyro.priors import Frechet

    found = Frechet if name == "Frechet" else getattr(distributions, name, None)
    return (
        found if inspect.isclass(found) and issubclass(found, distributions.Distribution) else None
    )


def prior_parts(prior: Any) -> dict[str, Any]:
    kind = type(prior)
    names = list(inspect.signature(kind.__init__).parameters)[1:]
    names = [name for name in names if name != "validate_args"]
    if _kind(kind.__name__) is not kind or not all(hasattr(prior, name) for name in names):
        raise TypeError(
            f"A prior of the class {kind.__name__} cannot be saved, since its arguments do not "
            "describe it. Use one of NumPyro's plain or truncated distributions, or use pickle."
        )
    return {"name": kind.__name__, "arguments": {name: getattr(prior, name) for name in names}}


def prior_of(name: str, arguments: dict[str, Any]) -> Any:
    if (kind := _kind(name)) is None:
        raise ValueError(f"{name} is no distribution")
    return kind(**arguments)
