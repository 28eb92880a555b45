"""What a caller will ask of a matrix, which decides the route."""

from __future__ import annotations

import dataclasses
import enum
from typing import Any, NamedTuple

from jaxgmrf._checks import require_choice
from jaxgmrf.operators.base import Operator

METHODS = ("auto", "cholesky", "iterative")


class Question(enum.Enum):
    SOLVE = enum.auto()
    DRAW = enum.auto()
    LOGDET = enum.auto()
    #: The log-determinant, with the set-up for its derivative done at once.
    SLOPE = enum.auto()
    VARIANCES = enum.auto()
    #: Powers, logarithms and shifted solves, to which a factor is no help.
    FUNCTION = enum.auto()


class Work(NamedTuple):
    """All that will be asked at one value of the parameters, for comparing the routes' costs."""

    #: Right-hand sides and draws.
    columns: int = 0
    #: Those that only an estimate of variances or of a derivative takes.
    probes: int = 0
    #: The probes behind an estimate of a log-determinant's value.
    quadratures: int = 0
    #: Whether it recurs at nearby parameters, so that iterations start warm and may be loose.
    recurs: bool = False
    #: Whether a log-determinant or its derivative is among it.
    determinant: bool = False


@dataclasses.dataclass(frozen=True)
class Request:
    """The user's `method`, the work, and limits on the routes."""

    method: str = "auto"
    work: Work = Work()  # noqa: RUF009
    #: Whether a known spectrum, root, inverse or determinant may be used; and the matrix's parts.
    structure: bool = True
    split: bool = True
    #: Whether "auto" may take a sparse factor; and whether it should, even if probes cost less.
    sparse: bool = True
    exact: bool = False
    #: Whether it should also prefer that factor to an estimate that was made once for a graph.
    rigorous: bool = False
    #: Whether a sparse factor may be made on the host: in float64, with nothing to compile.
    host: bool = False
    #: The rows whose variances are wanted, or None for the nodes.
    design: Operator | None = None
    #: Whether a factor's many levels may become nodes. The solver's `means` and `solved` then lack
    #: their coefficients, and for predictions the rows' `covariates` must be given.
    levels: bool = False
    covariates: Any = None

    @classmethod
    def of_verb(cls, method: str, work: Work, **limits: Any) -> Request:
        """A verb takes a named method for the whole matrix, whatever its structure."""
        require_choice(method, "method", METHODS)
        return cls(method, work, structure=method == "auto", **limits)

    def but(self, **changes: Any) -> Request:
        return dataclasses.replace(self, **changes)


#: For solves inside other operators and estimates, which would factorise at every product.
MATRIX_FREE = Request(sparse=False)


def is_named(choice: Any, name: str) -> bool:
    """For an argument that may also be an array or an operator."""
    return isinstance(choice, str) and choice == name


def require_one_choice(method: str, preconditioner: Any) -> None:
    """Refuse a preconditioner that would be ignored."""
    if method == "cholesky" and not is_named(preconditioner, "auto"):
        raise ValueError('method="cholesky" takes no preconditioner. Leave out one or the other.')
