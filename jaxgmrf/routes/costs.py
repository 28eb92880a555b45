"""Whether a sparse factor is cheaper than iterating, predicted from structure alone.

Times are nanoseconds on a CPU, and only their ratios matter. `benchmarks/routes.py` measures both
routes, and the constants here are fitted to it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgmrf._checks import host_memory_bytes, memory_bytes
from jaxgmrf.cholesky.cost import Cost, predicted_cost
from jaxgmrf.cholesky.symbolic import counted_cost, require_room
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.operators.function import holds_function
from jaxgmrf.operators.patterns import MatrixPattern, Pattern, StencilPattern
from jaxgmrf.routes.request import Request, Work

#: "auto" starts no factorisation that would take longer, or more than this share of the memory.
LONGEST_FACTORISATION = 30e9
_MEMORY_SHARE = 0.25
#: Beyond this many rows even a plane's factor is near those limits, so its pattern is not studied.
_MOST_ROWS = 1_500_000
#: From here on, the steps of one fit or chain repay a sparse factor's longer compilation.
_DENSE_IF_RECURRING = 400
#: On a network with hubs, a prediction without the ordering has been this many times too high.
_DOUBT = 20
#: An exact answer is worth this factor in time.
_PREFERENCE = 1.2
#: What the host may spend to spare compiling an iteration, and the steps of a fit that share it.
_COMPILING, _STEPS = 1e9, 5
#: The selected inverse, in factorisations.
_INVERSION = 1.2


class _Pace(NamedTuple):
    """For each entry of the matrix."""

    #: A hierarchy and a pilot run.
    setup: float
    #: A tight solve of one batch.
    solve: float
    #: One probe of a log-determinant, for a matrix of second order and for one of higher order.
    quadratures: tuple[float, float]


_IRREGULAR = _Pace(setup=500, solve=600, quadratures=(100, 600))
#: Solves that start warm and stop early take this share of the time.
_WARM = 0.35
#: Each solve costs this much besides, in launching its many small loops.
_OVERHEAD = 3e6
#: For a sum of fields, the iteration takes so many times as long to compile, and the prediction
#: without the ordering has been so many times too high.
_COMPILING_A_SUM, _DOUBT_OF_A_SUM = 15, 5
#: Groups that cut across a field defeat the prediction, so a sum of up to so many nodes is ordered.
_SOON_ORDERED = 30_000
#: A field on a lattice is so many times slower to solve for beside others than alone.
_BESIDE_OTHERS = 2
#: Rows of a second-order matrix have no more entries than this, on a lattice or a mesh.
_SECOND_ORDER = 10


def may_factorise(operator: Operator, request: Request) -> bool:
    """Whether "auto" should look at the pattern at all."""
    if request.method != "auto" or not request.sparse:
        return False
    size = operator.shape[0]
    if not (_DENSE_IF_RECURRING if request.work.recurs else DENSE_LIMIT) < size <= _MOST_ROWS:
        return False
    # The entries of a product have the square of its factors' condition, too much for float32.
    precise = request.host or jnp.finfo(operator.dtype).bits >= 64 or is_stored(operator)
    # A user's own pattern may miss entries, which costs an iteration only time.
    return (request.exact and size > DENSE_LIMIT) or (precise and not holds_function(operator))


def factor_pays(
    operator: Operator,
    pattern: Pattern,
    request: Request,
    null_columns: int,
    rows: int,
    main: Pattern | None = None,
) -> bool:
    """For a factor that also solves for so many columns of a null space, and rows of a design.

    For a sum of fields, `main` is the pattern of the largest, which sets the pace of iterating.
    """
    work, size = request.work, operator.shape[0]
    is_sum = isinstance(pattern, MatrixPattern) and len(pattern.fields) > 1
    room = min(memory_bytes(), host_memory_bytes()) if request.host else memory_bytes()

    def pays(cost: Cost | None, doubt: float = 1) -> bool:
        if cost is None:
            return False
        exact = cost.factorise * (1 + _INVERSION * (work.probes > 0))
        exact += cost.solve * (2 * _batches(work.columns + rows) + null_columns / BATCH)
        memory = _numbers(cost.numbers / doubt, size, null_columns) * operator.dtype.itemsize
        if exact / doubt > LONGEST_FACTORISATION or memory > _MEMORY_SHARE * room:
            return False
        spared = request.host * _COMPILING / (_STEPS if work.recurs else 1)
        spared *= _COMPILING_A_SUM if is_sum else 1
        iterating = _iterating(pattern, cost.entries, work)
        if isinstance(main, StencilPattern):
            iterating = min(iterating, _BESIDE_OTHERS * _iterating(main, cost.entries, work))
        return request.exact or exact / doubt <= _PREFERENCE * iterating + spared

    if isinstance(pattern, StencilPattern):
        return not pattern.lattice.devices and pays(predicted_cost(pattern))
    # A network can belie the prediction, so the ordering, which a factor needs, has the last word.
    is_quick = is_sum and request.host and size <= _SOON_ORDERED
    doubt = _DOUBT**2 if is_quick else _DOUBT if request.exact else _DOUBT_OF_A_SUM if is_sum else 1
    return pays(predicted_cost(pattern), doubt) and pays(counted_cost(pattern, operator.dtype))


def require_factor_fits(operator: Operator, pattern: Pattern, null_columns: int) -> None:
    """Refuse a hopeless case at once. Closer calls wait for the ordering's own count."""
    numbers = predicted_cost(pattern).numbers
    hopeless = numbers * operator.dtype.itemsize > _DOUBT * memory_bytes()
    if hopeless or isinstance(pattern, StencilPattern):
        require_room(numbers, operator.dtype)
    require_room(_numbers(0, operator.shape[0], null_columns), operator.dtype)


def _iterating(pattern: Pattern, entries: int, work: Work) -> float:
    pace, solves = _IRREGULAR, _batches(work.columns + work.probes)
    if isinstance(pattern, StencilPattern):
        pace = _on_lattice(pattern.size ** (1 / len(pattern.lattice.shape)))
    second_order = _SECOND_ORDER * pattern.size
    # In a solve with shorter rows the passes over the vectors dominate.
    solving = max(entries, second_order) * (pace.setup * (solves > 0) + pace.solve * solves)
    probing = entries * work.quadratures * pace.quadratures[entries > second_order]
    launching = _OVERHEAD * (solves + _batches(work.quadratures))
    return solving * (_WARM if work.recurs else 1) + probing + launching


def _on_lattice(side: float) -> _Pace:
    """A probe takes more steps the wider the gaps in the data, which the side bounds."""
    return _Pace(setup=150, solve=100, quadratures=(25, min(0.75 * side, 250)))


def _numbers(of_factor: float, size: int, null_columns: int) -> float:
    """Conditioning on a null space holds about eight arrays of its columns."""
    return of_factor + 8 * size * null_columns


def _batches(columns: int) -> int:
    return -(-columns // BATCH)
