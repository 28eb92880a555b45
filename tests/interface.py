"""The public interface, as the code has it."""

import functools
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jaxgmrf
import jaxgmrf.numpyro
import jaxgmrf.plot
from jaxgmrf._records import Estimate, LogDeterminant, Result, Sample, Solution
from jaxgmrf.formulas.answers import FromFormula
from jaxgmrf.formulas.model import Formula
from jaxgmrf.formulas.results import FormulaFit, FormulaPosterior
from jaxgmrf.formulas.validation import CrossValidation
from jaxgmrf.models.base import NoisyModel
from jaxgmrf.results.comparison import Comparison
from jaxgmrf.results.fit import History
from jaxgmrf.results.leave_one_out import LeaveOneOut
from jaxgmrf.results.mixture import JointDraws, Predictive
from jaxgmrf.results.posterior import Posterior
from jaxgmrf.sampling.chain import Chain
from jaxgmrf.summaries.prediction import Prediction
from jaxgmrf.summaries.scores import Scores
from jaxgmrf.summaries.tables import Tabulated

MODULES = (jaxgmrf, jaxgmrf.numpyro, jaxgmrf.plot)
#: Users get these back, and never make one.
RECORDS = (
    *(Result, Solution, Sample, Estimate, LogDeterminant, Prediction, Scores, History, Chain),
    *(Posterior, JointDraws, LeaveOneOut, Comparison),
    *(Formula, FormulaFit, FormulaPosterior, CrossValidation),
)
#: Their methods are for NumPyro to call.
ADAPTERS = (jaxgmrf.numpyro.DeterminantFree, jaxgmrf.numpyro.NonCentered)


def signature(function: Any) -> str:
    """The arguments and their defaults, without types."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def entries(name: str, item: Any) -> Iterator[tuple[str, str]]:
    """The heading and docstring of a function, or of a class and of its members."""
    made_by_users = item not in (*RECORDS, jaxgmrf.Fit, jaxgmrf.Operator, jaxgmrf.ConvergenceError)
    yield name + (signature(item) if made_by_users else ""), inspect.getdoc(item) or ""
    members = dict(vars(item)) if inspect.isclass(item) else {}
    for base in (FromFormula, NoisyModel, Predictive):
        if members and issubclass(item, base):
            members = dict(vars(base)) | members
    if members and issubclass(item, Tabulated):
        members |= vars(Tabulated)
    for member, value in members.items():
        if member.startswith("_") or item in ADAPTERS:
            continue
        if isinstance(value, property | functools.cached_property):
            yield f"{name}.{member}", inspect.getdoc(value) or ""
        elif inspect.isroutine(value):
            method = getattr(item, member)
            yield f"{name}.{member}{signature(method)}", inspect.getdoc(method) or ""


def sections() -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each module's title and entries."""
    for module in MODULES:
        names = sorted(module.__all__, key=str.lower)
        yield module.__name__, [e for name in names for e in entries(name, getattr(module, name))]
    yield "Results", [entry for record in RECORDS for entry in entries(record.__name__, record)]
