"""The user's choice of probe vectors."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import dijkstra

from jaxgmrf._checks import as_count, as_positive_scalar, require_choice, require_key
from jaxgmrf._pytree import constant, is_staging, is_traced
from jaxgmrf._status import raise_on_failure
from jaxgmrf.krylov.columns import fixed_noise, norm
from jaxgmrf.linalg.functions import apply_function
from jaxgmrf.linalg.solve import as_square
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.structured import plain
from jaxgmrf.probing.colouring import spread_colours
from jaxgmrf.probing.distance import distance_colours, links_of
from jaxgmrf.probing.probes import DEFAULT_PROBES, Probes, as_probe_count
from jaxgmrf.probing.recovery import completed, definite_sign, unit_diagonal
from jaxgmrf.routes.prepare import choose
from jaxgmrf.routes.request import MATRIX_FREE, Question

#: The columns of log Q whose decay is looked at.
_SAMPLED_NODES = 8


@dataclasses.dataclass(frozen=True)
class Probing:
    """How to probe. Pass it as `probes=` to `logdet` or `function_diagonal`.

    Args:
        count: the budget of probes. Nodes get as many colours as it allows, spread far apart.
        distance: if given, nodes within so many links of each other get different colours, and
            as many probes are used as that takes.
        kind: "random" puts random signs on each colour, and is unbiased. "deterministic" puts
            ones: it needs no key and half the probes, but is biased by an unknown amount, so
            `stderr` is NaN. "hutchinson" puts random signs on every node, with no colours.
        basis: an orthogonal operator W, such as `wavelet`. The probes are then those for WQWᵀ,
            coloured by the pattern of Q.

    Raises:
        ValueError: if `basis` is not orthogonal, or "hutchinson" is given a `distance`.
    """

    count: int = DEFAULT_PROBES
    _: dataclasses.KW_ONLY
    distance: int | None = None
    kind: str = "random"
    basis: Any = None

    def __post_init__(self) -> None:
        require_choice(self.kind, "kind", ("random", "deterministic", "hutchinson"))
        least = 1 if self.kind == "deterministic" else 2
        object.__setattr__(self, "count", as_count(self.count, "probes", least))
        if self.distance is not None:
            object.__setattr__(self, "distance", as_count(self.distance, "distance"))
            if self.kind == "hutchinson":
                raise ValueError("Hutchinson's probes have no colours, so leave out distance.")
        if self.basis is not None:
            object.__setattr__(self, "basis", _as_orthogonal(self.basis))

    @classmethod
    def by_decay(cls, Q: Any, tolerance: float = 1e-3, *, kind: str = "random") -> Probing:
        """With the distance beyond which the entries of log Q stay below `tolerance`.

        That is read off a few columns of log Q, for a Q with concrete values. Where `logdet`
        probes a factor of Q, it is that factor's.

        Returns:
            A `Probing` with that `distance`, which is at least 1.

        Raises:
            ValueError: if Q has no known pattern, or is not symmetric and definite.
            ConvergenceError: if the iteration for log Q fails.
            TypeError: if Q is traced, or the call is inside `jit`.
        """
        operator = _probed_factor(Q)
        if is_staging() or is_traced(operator):
            raise TypeError("by_decay needs concrete values. Call it once, at typical parameters.")
        tolerance, size = float(as_positive_scalar(tolerance, "tolerance")), operator.shape[0]
        links = links_of(_required(plain(operator)._pattern()))
        nodes = np.random.default_rng(0).choice(size, min(size, _SAMPLED_NODES), replace=False)
        units = jnp.asarray(np.arange(size)[:, None] == nodes, operator.dtype)
        scaled = unit_diagonal(Scaled(definite_sign(operator), completed(operator)))[1]
        found = apply_function(scaled, None, units, MATRIX_FREE, min(tolerance / 3, 0.1))
        raise_on_failure(found.status, "The logarithm")
        hops = dijkstra(links, indices=nodes, unweighted=True)
        large = (np.abs(found.value.T) >= tolerance) & np.isfinite(hops)
        return cls(distance=int(hops[large].max(initial=1)), kind=kind)

    def colours(self, Q: Any) -> np.ndarray:
        """The colour that `logdet` gives each node of Q, numbered from zero.

        Returns:
            A NumPy array of integers, (n,). It is all zero if the probes have no colours.

        Raises:
            ValueError: if Q has no known pattern, and `distance` or "deterministic" needs one.
        """
        operator = _probed_factor(Q)
        colours = self._colours(plain(operator)._pattern(), 2)
        return np.zeros(operator.shape[0], int) if colours is None else colours.astype(int)

    def _colours(self, pattern: Pattern | None, copies: int) -> np.ndarray | None:
        if self.distance is not None:
            return distance_colours(_required(pattern), self.distance)
        if self.kind == "deterministic":
            return spread_colours(_required(pattern), self.count)
        if pattern is None or self.kind == "hutchinson":
            return None
        return spread_colours(pattern, max(self.count // copies, 1))

    def _probes(
        self, key: Array | None, pattern: Pattern | None, size: int, copies: int, purpose: str
    ) -> Probes:
        """With so many random probes for each colour."""
        if self.basis is not None and self.basis.shape[0] != size:
            raise ValueError(
                f"The basis is {self.basis.shape}, but the matrix to probe has {size:,} rows. If "
                'that is a factor of yours, pass method="iterative".'
            )
        colours = self._colours(pattern, copies)
        if self.kind == "deterministic":
            key, copies = None, 1
        else:
            key = require_key(key, purpose)
        if colours is None:
            count = as_probe_count(self.count)
            return Probes(key, None, count, size, count, self.basis)
        count = copies * (int(colours.max()) + 1)
        return Probes(key, constant(colours), count, size, copies, self.basis)


def as_probing(probes: Any) -> Probing:
    """A number stands for that budget of coloured random probes."""
    return probes if isinstance(probes, Probing) else Probing(probes)


def _probed_factor(Q: Any) -> Operator:
    """The first factor of Q's own size that `logdet` probes; otherwise Q."""
    operator = as_square(Q, "Q")
    parts = choose(operator, Question.LOGDET, MATRIX_FREE).parts()
    probed = (p.route.operator for p in parts if p.route.needs_probes and p.exponent is None)
    return next((factor for factor in probed if factor.shape == operator.shape), operator)


def _as_orthogonal(matrix: Any) -> Operator:
    basis = as_square(matrix, "basis")
    vector = fixed_noise(basis.shape[0], 1, basis.dtype)
    miss = (norm(basis.T @ (basis @ vector) - vector) / norm(vector))[0]
    if not is_traced(miss) and not miss < jnp.finfo(basis.dtype).eps ** 0.5:
        raise ValueError(f"basis must be orthogonal, but WᵀW misses the identity by {miss:.1g}.")
    return basis


def _required(pattern: Pattern | None) -> Pattern:
    if pattern is None:
        raise ValueError(
            "These probes need a colouring, and the operator has no known pattern. Give "
            "from_function a pattern, or ask for a count of random probes."
        )
    return pattern
