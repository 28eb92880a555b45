"""Fields and linear Gaussian models in NumPyro. The names below are the public interface."""

from jaxgmrf.numpyro.averaging import predict, sample_fields
from jaxgmrf.numpyro.kernel import DeterminantFree
from jaxgmrf.numpyro.priors import pc_range, pc_sigma
from jaxgmrf.numpyro.reparam import NonCentered
from jaxgmrf.numpyro.sites import distribution

__all__ = [
    "DeterminantFree",
    "NonCentered",
    "distribution",
    "pc_range",
    "pc_sigma",
    "predict",
    "sample_fields",
]
