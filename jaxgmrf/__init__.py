"""Gaussian fields too large to factorise. The names below are the whole public interface."""

from jaxgmrf import _aliases  # noqa: F401
from jaxgmrf._status import ConvergenceError
from jaxgmrf.domains.designs import indicators, row_kron
from jaxgmrf.domains.graph import Graph
from jaxgmrf.domains.graph_files.read import read_graph
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.anisotropy import ellipse
from jaxgmrf.fields.bym2 import bym2
from jaxgmrf.fields.car import car, leroux
from jaxgmrf.fields.combinations import separable
from jaxgmrf.fields.diffusion import diffusion
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.icar import icar, scaling_factors
from jaxgmrf.fields.matern import matern
from jaxgmrf.fields.series import ar1, iid, random_walk
from jaxgmrf.fields.stationary import stationary
from jaxgmrf.fields.wendland import wendland
from jaxgmrf.fitting.fit import fit
from jaxgmrf.formulas.joining import joint
from jaxgmrf.formulas.reading import formula
from jaxgmrf.formulas.validation import blocks, cross_validate
from jaxgmrf.likelihoods.base import binomial, negative_binomial, poisson
from jaxgmrf.likelihoods.composed import stack, zero_inflated
from jaxgmrf.likelihoods.continuous import (
    beta,
    gamma,
    lognormal,
    normal,
    student_t,
    tweedie,
    weibull,
)
from jaxgmrf.likelihoods.own import likelihood
from jaxgmrf.linalg.draw import draw
from jaxgmrf.linalg.function_diagonal import function_diagonal
from jaxgmrf.linalg.functions import matrix_function
from jaxgmrf.linalg.logdet import logdet
from jaxgmrf.linalg.probing import Probing
from jaxgmrf.linalg.shifted import solve_shifted
from jaxgmrf.linalg.solve import solve
from jaxgmrf.linalg.variances import inverse_diagonal
from jaxgmrf.models.latent_gaussian import LatentGaussian
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.nested.infer import infer
from jaxgmrf.operators.algebra import gram, kron
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import diagonal, identity
from jaxgmrf.operators.function import from_function
from jaxgmrf.operators.spectral import spectral
from jaxgmrf.operators.stencil import stencil
from jaxgmrf.operators.wavelet import wavelet
from jaxgmrf.preconditioners.factored import Preconditioner
from jaxgmrf.results.comparison import compare
from jaxgmrf.results.fit import Fit
from jaxgmrf.sampling.chain import sample_posterior
from jaxgmrf.storage.files import load, save
from jaxgmrf.summaries.scores import scores

__version__ = "0.1.0"

__all__ = [
    "GMRF",
    "ConvergenceError",
    "Fit",
    "Graph",
    "Grid",
    "LatentGaussian",
    "LinearGaussian",
    "Mesh",
    "Operator",
    "Preconditioner",
    "Probing",
    "ar1",
    "as_operator",
    "beta",
    "binomial",
    "blocks",
    "bym2",
    "car",
    "compare",
    "cross_validate",
    "diagonal",
    "diffusion",
    "draw",
    "ellipse",
    "fit",
    "formula",
    "from_function",
    "function_diagonal",
    "gamma",
    "gram",
    "icar",
    "identity",
    "iid",
    "indicators",
    "infer",
    "inverse_diagonal",
    "joint",
    "kron",
    "leroux",
    "likelihood",
    "load",
    "logdet",
    "lognormal",
    "matern",
    "matrix_function",
    "negative_binomial",
    "normal",
    "poisson",
    "random_walk",
    "read_graph",
    "row_kron",
    "sample_posterior",
    "save",
    "scaling_factors",
    "scores",
    "separable",
    "solve",
    "solve_shifted",
    "spectral",
    "stack",
    "stationary",
    "stencil",
    "student_t",
    "tweedie",
    "wavelet",
    "weibull",
    "wendland",
    "zero_inflated",
]
