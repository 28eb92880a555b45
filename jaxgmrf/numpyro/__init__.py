"""Fields and linear Gaussian models in NumPyro. The names below are the public interface."""

from jaxgmrf.numpyro.averaging import predict, sample_fields
from jaxgmrf.numpyro.kernel import DeterminantFree
from jaxgmrf.numpyro.sites import distribution

__all__ = ["DeterminantFree", "distribution", "predict", "sample_fields"]
